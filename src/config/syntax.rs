//! How single values are spelled. The error texts are Redis's.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use numa::CpuList;

use super::setting::{Words, into_words};
use crate::resp::integer;

pub(super) const WRONG_ARITY: &str = "wrong number of arguments";

/// A way to spell values of type `T`.
pub(super) trait Syntax<T> {
    fn parse(&self, words: &Words) -> Result<T, String>;

    fn show(&self, value: &T) -> Vec<u8>;

    /// The accepted values, in Markdown.
    fn describe(&self) -> String;

    fn takes_many_words(&self) -> bool {
        false
    }

    fn update(&self, value: &mut T, words: &Words) -> Result<(), String> {
        *value = self.parse(words)?;
        Ok(())
    }

    fn parse_default(&self, text: &str) -> T {
        self.parse(&into_words(text.as_bytes(), self.takes_many_words())).expect("the table's defaults are valid")
    }
}

pub(super) fn only_word(words: &Words) -> Result<&[u8], String> {
    match words {
        [word] => Ok(word),
        _ => Err(WRONG_ARITY.into()),
    }
}

pub(super) fn spell(value: impl Display) -> Vec<u8> {
    value.to_string().into_bytes()
}

pub(super) struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, words: &Words) -> Result<bool, String> {
        match only_word(words)?.to_ascii_lowercase().as_slice() {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        spell(if *value { "yes" } else { "no" })
    }

    fn describe(&self) -> String {
        "`yes`, `no`".into()
    }
}

/// An integer between two bounds, both included.
pub(super) struct Integer(pub i64, pub i64);

impl Integer {
    fn check<T: TryFrom<i64>>(&self, number: Option<i64>) -> Result<T, String> {
        let Self(min, max) = *self;
        let in_range = number.filter(|number| (min..=max).contains(number)).and_then(|number| number.try_into().ok());
        in_range.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
    }
}

fn parse_integer(words: &Words) -> Result<i64, String> {
    integer::parse(only_word(words)?).ok_or_else(|| "argument couldn't be parsed into an integer".into())
}

impl<T: TryFrom<i64> + Display> Syntax<T> for Integer {
    fn parse(&self, words: &Words) -> Result<T, String> {
        self.check(Some(parse_integer(words)?))
    }

    fn show(&self, value: &T) -> Vec<u8> {
        spell(value)
    }

    fn describe(&self) -> String {
        match *self {
            Self(min, _) if min <= i32::MIN.into() => "integer".into(),
            Self(min, max) if max >= i32::MAX.into() => format!("{min} or more"),
            Self(min, max) => format!("{min} to {max}"),
        }
    }
}

/// A number between 0 and 1, both excluded.
pub(super) struct Fraction;

impl Syntax<f64> for Fraction {
    fn parse(&self, words: &Words) -> Result<f64, String> {
        let fraction = crate::resp::float::parse(only_word(words)?).filter(|&number| number > 0.0 && number < 1.0);
        fraction.ok_or_else(|| "argument must be a number between 0 and 1, exclusive".into())
    }

    fn show(&self, value: &f64) -> Vec<u8> {
        spell(value)
    }

    fn describe(&self) -> String {
        "above 0, below 1".into()
    }
}

/// A size of at least so many bytes, with an optional unit.
pub(super) struct Bytes(pub i64);

/// Reads `1k` as 1000 and `1kb` as 1024, and likewise `m` and `g`. A size too big for 64 bits saturates.
pub(super) fn parse_bytes(text: &[u8]) -> Option<u64> {
    let (digits, unit) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let unit_bytes = match unit.to_ascii_lowercase().as_slice() {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    let count = digits.iter().fold(0u64, |sum, digit| sum.saturating_mul(10).saturating_add((digit - b'0').into()));
    Some(count.saturating_mul(unit_bytes))
}

impl Syntax<usize> for Bytes {
    fn parse(&self, words: &Words) -> Result<usize, String> {
        let bytes = parse_bytes(only_word(words)?).ok_or("argument must be a memory value")?;
        Integer(self.0, i64::MAX).check(bytes.try_into().ok())
    }

    fn show(&self, value: &usize) -> Vec<u8> {
        spell(value)
    }

    fn describe(&self) -> String {
        "size".into()
    }
}

/// A number that is moved into a narrower range, not refused, so that files written for Redis keep working.
pub(super) struct Clamped<S>(pub S, pub usize, pub usize);

impl<S: Syntax<usize>> Syntax<usize> for Clamped<S> {
    fn parse(&self, words: &Words) -> Result<usize, String> {
        Ok(self.0.parse(words)?.clamp(self.1, self.2))
    }

    fn show(&self, value: &usize) -> Vec<u8> {
        self.0.show(value)
    }

    fn describe(&self) -> String {
        format!("{}, held to at most {}", self.0.describe(), self.2)
    }
}

/// File permissions.
pub(super) struct Octal;

impl Syntax<u32> for Octal {
    fn parse(&self, words: &Words) -> Result<u32, String> {
        let mode = str::from_utf8(only_word(words)?).ok().and_then(|digits| u32::from_str_radix(digits, 8).ok());
        match mode.ok_or("argument couldn't be parsed as an octal number")? {
            mode @ ..=0o777 => Ok(mode),
            _ => Err("argument must be between 0 and 777 inclusive".into()),
        }
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        spell(format_args!("{value:o}"))
    }

    fn describe(&self) -> String {
        "octal mode".into()
    }
}

/// Any word.
pub(super) struct Text;

impl Syntax<Vec<u8>> for Text {
    fn parse(&self, words: &Words) -> Result<Vec<u8>, String> {
        only_word(words).map(<[u8]>::to_vec)
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }

    fn describe(&self) -> String {
        "bytes".into()
    }
}

impl Syntax<String> for Text {
    fn parse(&self, words: &Words) -> Result<String, String> {
        String::from_utf8(only_word(words)?.to_vec()).map_err(|_| "argument must be UTF-8 text".into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        spell(value)
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

impl Syntax<PathBuf> for Text {
    fn parse(&self, words: &Words) -> Result<PathBuf, String> {
        Ok(OsStr::from_bytes(only_word(words)?).into())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }

    fn describe(&self) -> String {
        "path".into()
    }
}

/// A host's name or address, of which other nodes are told.
pub(super) struct HostText {
    /// Allowed besides letters and digits.
    pub punctuation: &'static str,
    pub len_limit: usize,
    pub kind: &'static str,
    pub alphabet: &'static str,
}

impl Syntax<String> for HostText {
    fn parse(&self, words: &Words) -> Result<String, String> {
        let HostText { punctuation, len_limit, kind, alphabet } = self;
        let text: String = Text.parse(words)?;
        if text.len() >= *len_limit {
            Err(format!("{kind} must be less than {len_limit} characters"))
        } else if text.chars().all(|character| character.is_ascii_alphanumeric() || punctuation.contains(character)) {
            Ok(text)
        } else {
            Err(format!("{kind} may only contain alphanumeric characters, {alphabet}"))
        }
    }

    fn show(&self, value: &String) -> Vec<u8> {
        spell(value)
    }

    fn describe(&self) -> String {
        "host".into()
    }
}

/// The name of a file inside `dir`.
pub(super) struct FileName(pub &'static str);

impl Syntax<PathBuf> for FileName {
    fn parse(&self, words: &Words) -> Result<PathBuf, String> {
        let name: PathBuf = Text.parse(words)?;
        if name.file_name().map(Path::new) != Some(&name) || words[0].iter().any(|byte| b"/\\\0".contains(byte)) {
            return Err(format!("{} can't be a path, just a filename", self.0));
        }
        Ok(name)
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        Text.show(value)
    }

    fn describe(&self) -> String {
        "file name".into()
    }
}

/// The empty word for `None`, and otherwise the inner syntax.
pub(super) struct Optional<S>(pub S);

impl<T, S: Syntax<T>> Syntax<Option<T>> for Optional<S> {
    fn parse(&self, words: &Words) -> Result<Option<T>, String> {
        if only_word(words)?.is_empty() { Ok(None) } else { self.0.parse(words).map(Some) }
    }

    fn show(&self, value: &Option<T>) -> Vec<u8> {
        value.as_ref().map(|value| self.0.show(value)).unwrap_or_default()
    }

    fn describe(&self) -> String {
        self.0.describe()
    }
}

/// The word `auto` for `None`, which leaves the choice to the server, and otherwise the inner syntax.
pub(super) struct Auto<S>(pub S);

impl<T, S: Syntax<T>> Syntax<Option<T>> for Auto<S> {
    fn parse(&self, words: &Words) -> Result<Option<T>, String> {
        if only_word(words)?.eq_ignore_ascii_case(b"auto") { Ok(None) } else { self.0.parse(words).map(Some) }
    }

    fn show(&self, value: &Option<T>) -> Vec<u8> {
        value.as_ref().map_or_else(|| spell("auto"), |value| self.0.show(value))
    }

    fn describe(&self) -> String {
        format!("`auto`, {}", self.0.describe())
    }
}

/// Numbers of cores or nodes.
pub(super) struct List;

impl Syntax<CpuList> for List {
    fn parse(&self, words: &Words) -> Result<CpuList, String> {
        String::from_utf8_lossy(only_word(words)?).parse::<CpuList>().map_err(|error| error.to_string())
    }

    fn show(&self, value: &CpuList) -> Vec<u8> {
        spell(value)
    }

    fn describe(&self) -> String {
        "list such as `2-5,8`".into()
    }
}
