//! `COMMAND DOCS`, and the list of commands in the manual.

use super::all_served;
use super::info::reply_statuses;
use super::syntax::{self, Argument, Shape};
use crate::commands::{Command, Flag, Group, table};
use crate::resp::Replies;

/// A map from each command's name to its documentation.
pub(super) fn reply(reply: &mut Replies, commands: &[&Command]) {
    reply.map(commands.len());
    for command in commands {
        if reply.is_cut_short() {
            return;
        }
        let arguments = syntax::parse(command.syntax);
        let subcommands = table().subcommands(command);
        let module = command.group.module();
        let optional_fields = [module.is_some(), !arguments.is_empty(), !subcommands.is_empty()];
        reply.field(command.lower_name()).map(2 + optional_fields.into_iter().filter(|&is_there| is_there).count());
        reply.field("summary").bulk(command.summary().replace('`', ""));
        if let Some(module) = module {
            reply.field("group").bulk("module");
            reply.field("module").bulk(module.name);
        } else {
            reply.field("group").bulk(group_name(command.group));
        }
        if !arguments.is_empty() {
            reply_arguments(reply, &arguments, !command.keys.is_empty());
        }
        if !subcommands.is_empty() {
            self::reply(reply.field("subcommands"), &subcommands);
        }
    }
}

/// One pair of a map.
fn reply_arguments(reply: &mut Replies, arguments: &[Argument], has_keys: bool) {
    reply.field("arguments").array(arguments.len());
    for argument in arguments {
        let (kind, parts) = match &argument.shape {
            Shape::Value(name) if has_keys && names_a_key(name) => ("key", None),
            Shape::Value(_) => ("string", None),
            Shape::Token => ("pure-token", None),
            Shape::OneOf(parts) => ("oneof", Some(parts)),
            Shape::Block(parts) => ("block", Some(parts)),
        };
        let flags = [
            (argument.is_optional, "optional"),
            (argument.repeats, "multiple"),
            (argument.repeats_token, "multiple_token"),
        ];
        let flags: Vec<_> = flags.into_iter().filter_map(|(holds, name)| holds.then_some(name)).collect();
        reply.map(3 + usize::from(argument.token.is_some()) + flags.len().min(1));
        reply.field("name").bulk(argument.name());
        reply.field("type").bulk(kind);
        if let Some(token) = argument.token {
            reply.field("token").bulk(token);
        }
        if !flags.is_empty() {
            reply_statuses(reply.field("flags"), flags);
        }
        match parts {
            Some(parts) => reply_arguments(reply, parts, has_keys),
            None => reply.field("display_text").bulk(argument.name()),
        }
    }
}

fn names_a_key(name: &str) -> bool {
    let name = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    name.ends_with("key") || ["source", "destination", "src", "dst"].contains(&name)
}

fn group_name(group: Group) -> String {
    match group {
        Group::SortedSet => "sorted-set".into(),
        Group::CountMin => "count-min".into(),
        Group::VectorSet => "vector-set".into(),
        _ => format!("{group:?}").to_ascii_lowercase(),
    }
}

/// Every command, in Markdown.
pub fn reference() -> String {
    let mut commands: Vec<_> =
        all_served().filter(|command| !command.is(Flag::Container) || command.takes(1)).collect();
    commands.sort_by_key(|command| command.group as u8);
    let row = |command: &&Command| {
        let syntax = command.name().replace('|', " ") + &command.syntax[command.name().len()..];
        format!("| `{}` | {} |\n", syntax.replace('|', "\\|"), command.summary().replace('|', "\\|"))
    };
    let section = |commands: &[&Command]| {
        let rows: String = commands.iter().map(row).collect();
        format!("### {}\n\n| command | summary |\n|---|---|\n{rows}", group_name(commands[0].group))
    };
    commands.chunk_by(|a, b| a.group == b.group).map(section).collect::<Vec<_>>().join("\n")
}
