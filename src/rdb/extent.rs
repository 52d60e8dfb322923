//! Finding where a value ends. The format does not say, so this walks its lengths and touches nothing else.

use super::error::Result;
use super::format::Layout;
use super::input::Input;
use super::{Fault, ModuleId, array, module, stream};

/// How far a walk came before the input ran out. The next one goes on from there, so that a huge value that
/// arrives in many pieces is walked once.
#[derive(Clone, Copy)]
pub struct Progress {
    offset: u64,
    items_left: u64,
}

#[inline]
pub fn skip_value(layout: Layout, input: &mut Input, progress: &mut Option<Progress>) -> Result<()> {
    match layout {
        Layout::String
        | Layout::HashZipmap
        | Layout::ListZiplist
        | Layout::SetIntset
        | Layout::SortedSetZiplist
        | Layout::HashZiplist
        | Layout::HashListpack
        | Layout::SortedSetListpack
        | Layout::SetListpack
        | Layout::PrereleaseHashListpackWithDeadlines => input.skip_string(),
        Layout::HashListpackWithDeadlines => input.time_ms().and_then(|_| input.skip_string()),
        Layout::PrereleaseModule => Err(Fault::Module(ModuleId(input.length()?)).at(input.offset())),
        Layout::Module => skip_module(input, progress),
        _ => skip_collection(layout, input, progress),
    }
}

fn skip_collection(layout: Layout, input: &mut Input, progress: &mut Option<Progress>) -> Result<()> {
    if layout == Layout::HashWithDeadlines {
        input.time_ms()?;
    }
    let mut items_left = input.length()?;
    if layout == Layout::Array {
        array::read_cursor(input)?;
    }
    if let Some(progress) = resume(input, *progress) {
        items_left = progress.items_left;
    }
    for items_left in (0..items_left).rev() {
        skip_item(layout, input)?;
        *progress = Some(Progress { offset: input.offset(), items_left });
    }
    match layout {
        Layout::Stream1 | Layout::Stream2 | Layout::Stream3 | Layout::Stream4 | Layout::Stream5 => {
            stream::skip_state(layout, input)
        }
        _ => Ok(()),
    }
}

fn resume(input: &mut Input, progress: Option<Progress>) -> Option<Progress> {
    progress.filter(|progress| input.take(progress.offset - input.offset()).is_ok())
}

#[inline]
fn skip_item(layout: Layout, input: &mut Input) -> Result<()> {
    if layout == Layout::Array {
        return array::skip_element(input);
    }
    if matches!(layout, Layout::Quicklist2 | Layout::HashWithDeadlines | Layout::PrereleaseHashWithDeadlines) {
        input.length()?;
    }
    input.skip_string()?;
    match layout {
        Layout::List | Layout::Set | Layout::Quicklist1 | Layout::Quicklist2 => Ok(()),
        Layout::SortedSet => input.take(8).map(drop),
        Layout::SortedSetWithTextScores => input.text_double().map(drop),
        Layout::ValkeyHashWithDeadlines => input.skip_string().and_then(|()| input.time_ms().map(drop)),
        _ => input.skip_string(),
    }
}

fn skip_module(input: &mut Input, progress: &mut Option<Progress>) -> Result<()> {
    input.length()?;
    resume(input, *progress);
    while module::skip_field(input)? {
        *progress = Some(Progress { offset: input.offset(), items_left: 0 });
    }
    Ok(())
}
