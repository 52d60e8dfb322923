//! A file of command patterns, and the lines drawn from it.

use std::collections::HashMap;

use fastrand::Rng;

use crate::pattern::{Draw, Parser, Pattern, Words};
use crate::rule::Rule;

pub const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/differential/groups");

#[derive(Clone)]
pub struct Command {
    pub words: Words,
    pub rule: Rule,
}

/// Commands that only make sense together.
pub type Line = Vec<Command>;

struct Template {
    weight: usize,
    may_mangle: bool,
    commands: Vec<(Pattern, Rule)>,
}

#[derive(Default)]
pub struct Group {
    pub settings: Vec<(String, String)>,
    definitions: HashMap<String, Pattern>,
    templates: Vec<Template>,
}

impl Group {
    /// Of every group, in order.
    pub fn names() -> Vec<String> {
        let files = std::fs::read_dir(FOLDER).expect("the groups are there").map(|file| file.expect("a file").path());
        let mut names: Vec<String> = files.filter_map(|path| Some(path.file_stem()?.to_str()?.into())).collect();
        names.retain(|name| name != "common");
        names.sort();
        names
    }

    pub fn load(name: &str) -> Group {
        let mut group = Group::default();
        group.include("common");
        group.include(name);
        group
    }

    fn include(&mut self, name: &str) {
        let text = std::fs::read_to_string(format!("{FOLDER}/{name}.txt")).expect("the group has a file");
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let mut parser = Parser { rest: line };
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["include", other] => self.include(other),
                ["config", name, value] => self.settings.push((name.to_owned(), value.to_owned())),
                [name, "=", ..] if name.starts_with('$') => {
                    assert!(parser.eat(name) && parser.eat("="));
                    self.definitions.insert(name[1..].to_owned(), parser.choice());
                    assert_eq!(parser.rest, "", "in {line}");
                }
                _ => self.templates.push(Template::parse(parser)),
            }
        }
    }

    pub fn draw(&self, random: &mut Rng) -> Line {
        let mut lot = random.usize(..self.templates.iter().map(|template| template.weight).sum::<usize>());
        let is_drawn = |template: &&Template| lot.checked_sub(template.weight).map(|rest| lot = rest).is_none();
        let template = self.templates.iter().find(is_drawn).expect("the lot is below the total weight");
        let mut draw = Draw { definitions: &self.definitions, random, held: HashMap::new() };
        let commands =
            template.commands.iter().map(|(pattern, rule)| Command { words: draw.words(pattern), rule: *rule });
        let mut line: Line = commands.filter(|command| !command.words.is_empty()).collect();
        if template.may_mangle && !line.is_empty() && random.u8(..10) == 0 {
            let victim = random.usize(..line.len());
            mangle(&mut line[victim].words, random);
        }
        line
    }
}

impl Template {
    fn parse(mut parser: Parser<'_>) -> Template {
        let line = parser.rest;
        let mut may_mangle = !parser.eat("!");
        let weighted =
            parser.rest.split_once("* ").and_then(|(weight, rest)| Some((weight.trim().parse().ok()?, rest)));
        let (weight, rest) = weighted.unwrap_or((1, parser.rest));
        parser.rest = rest;
        may_mangle &= !parser.eat("!");
        let mut commands = Vec::new();
        while commands.is_empty() || parser.eat(";") {
            let pattern = parser.choice();
            commands.push((
                pattern,
                if parser.eat("=>") { Rule::parse(parser.take_until(|c| c == ';')) } else { Rule::Exact },
            ));
        }
        assert_eq!(parser.rest, "", "in {line}");
        Template { weight, may_mangle, commands }
    }
}

/// Makes a user's mistake. It never writes a number, which could become a near deadline or a long wait.
fn mangle(words: &mut Words, random: &mut Rng) {
    let junk = [&b"junk"[..], b"", b"1x"][random.usize(..3)].to_vec();
    let index = random.usize(..words.len());
    match random.u8(..4) {
        0 if words.len() > 1 => words.truncate(words.len() - 1),
        1 if index > 0 => words[index] = junk,
        2 => words[index].make_ascii_lowercase(),
        _ => words.push(junk),
    }
}
