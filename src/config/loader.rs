//! Reads the lines of files and flags into a [`Config`].

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::modules::{SEARCH_IS_MISSING, StockModule};
use super::setting::Words;
use super::syntax::WRONG_ARITY;
use super::{Config, Flag, Rename, SentinelLine, Setting, UserLine, text};
use crate::disk::Disk;
use crate::resp::{glob, quoting};

const DIRECTIVES: [&str; 4] = ["include", "loadmodule", "rename-command", "user"];
const SENTINEL_PORT: u16 = 26379;
/// Names that Redis or Valkey once had.
const OBSOLETE: [&str; 6] = [
    "events-per-io-thread",
    "gopher-enabled",
    "io-threads-do-reads",
    "list-max-ziplist-entries",
    "list-max-ziplist-value",
    "lua-replicate-commands",
];
/// The most slips of the hand that may lie between a name and the one that is suggested for it.
const MAX_TYPOS: usize = 3;

/// Where a line comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    /// A file's path, or words such as "command line".
    pub source: String,
    pub line: Option<usize>,
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.source)?;
        self.line.map_or(Ok(()), |line| write!(out, ":{line}"))
    }
}

/// Later lines override earlier ones. Every error is a whole message, which starts with its place.
pub struct Loader<'a> {
    disk: &'a dyn Disk,
    config: Config,
    /// The first `save` line replaces the default points, and later ones add to them.
    has_save_line: bool,
    /// The files being read, outermost first.
    open_files: Vec<PathBuf>,
    /// The source and the name of each `user` line.
    declared_users: HashSet<(String, Vec<u8>)>,
}

impl<'a> Loader<'a> {
    pub fn new(disk: &'a dyn Disk) -> Self {
        let config = Config::default();
        Self { disk, config, has_save_line: false, open_files: Vec::new(), declared_users: HashSet::new() }
    }

    pub(super) fn starting_in(disk: &'a dyn Disk, dir: &Path) -> Self {
        Self { config: Config { dir: dir.into(), ..Config::default() }, ..Self::new(disk) }
    }

    /// Takes `sentinel` lines, and has the defaults of Redis's Sentinel, if `is_sentinel`.
    #[must_use]
    pub fn for_sentinel(mut self, is_sentinel: bool) -> Self {
        if is_sentinel {
            self.config.directives.is_sentinel = true;
            self.config.port = SENTINEL_PORT;
            self.config.protected_mode = false;
        }
        self
    }

    pub fn finish(self) -> Config {
        self.config
    }

    /// Reads the file that `CONFIG REWRITE` will update. `working_dir` is that of the process.
    pub fn read_main_file(&mut self, path: &Path, working_dir: PathBuf) -> Result<(), String> {
        self.config.directives.file = std::path::absolute(working_dir.join(path)).ok();
        self.config.directives.start_dir = working_dir;
        self.read_file(path, "")
    }

    /// Reads what [`text::read`] returned.
    pub fn read_text(&mut self, source: &str, contents: &[u8]) -> Result<(), String> {
        let mut lines = text::lines(contents).filter(|(_, line)| !text::is_comment(line));
        lines.try_for_each(|(number, line)| self.read_line(&Place { source: source.into(), line: Some(number) }, line))
    }

    pub fn read_line(&mut self, place: &Place, line: &[u8]) -> Result<(), String> {
        let words = quoting::split(line).ok_or_else(|| format!("{place}: Unbalanced quotes in configuration line"))?;
        let Some((name, values)) = words.split_first() else { return Ok(()) };
        let name = String::from_utf8_lossy(name).to_ascii_lowercase();
        self.config.directives.warnings.extend(text::encoding_warning(place, line));
        if let ("include", [pattern]) = (name.as_str(), values) {
            // As in Redis, a relative path starts from the latest `dir`.
            let paths = expand(self.disk, &self.config.dir, Path::new(OsStr::from_bytes(pattern)));
            return paths.iter().try_for_each(|path| self.read_file(path, &format!("{place}: ")));
        }
        self.apply(place, &name, values).map_err(|why| {
            let hint = if why == WRONG_ARITY { arity_hint(values) } else { "" };
            format!("{place}: '{}': {why}{hint}", excerpt(&name, values, line))
        })
    }

    fn read_file(&mut self, path: &Path, context: &str) -> Result<(), String> {
        let fail = |why: &dyn fmt::Display| format!("{context}can't open config file '{}': {why}", path.display());
        let contents = text::read(self.disk, path).map_err(|error| fail(&error))?;
        let identity = self.disk.canonicalize(path).unwrap_or_else(|_| path.into());
        if self.open_files.contains(&identity) {
            return Err(fail(&"it includes itself"));
        }
        self.open_files.push(identity);
        self.read_text(&path.display().to_string(), &contents)?;
        self.open_files.pop();
        Ok(())
    }

    fn apply(&mut self, place: &Place, name: &str, values: &Words) -> Result<(), String> {
        let directives = &mut self.config.directives;
        match (name, values) {
            ("rename-command", [from, to]) => {
                directives.renames.push(Rename { place: place.clone(), from: from.clone(), to: to.clone() });
            }
            ("user", [name, rules @ ..]) => {
                if !self.declared_users.insert((place.source.clone(), name.clone())) {
                    return Err("Duplicate user found. A user can only be defined once in a file".into());
                }
                let line = UserLine { place: place.clone(), name: name.clone(), rules: rules.to_vec() };
                Arc::make_mut(&mut directives.users).push(line);
            }
            ("loadmodule", [path, options @ ..]) => self.load_module(place, path, options)?,
            ("sentinel", _) if directives.is_sentinel => {
                let is_rewritten = self.open_files.len() == 1;
                directives.sentinel_lines.push(SentinelLine {
                    place: place.clone(),
                    is_rewritten,
                    words: values.to_vec(),
                });
            }
            ("sentinel", _) => return Err("this is a Sentinel's file, which needs --sentinel".into()),
            _ if DIRECTIVES.contains(&name) => return Err(WRONG_ARITY.into()),
            _ if OBSOLETE.contains(&name) => drop(directives.obsolete.insert(name.into())),
            _ if name.starts_with("search-") => {
                directives.warnings.insert("The 'search-' settings are ignored: percore has no search.".into());
            }
            _ => self.set(Setting::find(name.as_bytes()).ok_or_else(|| unknown_name(name))?, values)?,
        }
        Ok(())
    }

    fn load_module(&mut self, place: &Place, path: &[u8], options: &Words) -> Result<(), String> {
        let module = StockModule::at(path)?;
        let directives = &mut self.config.directives;
        directives.modules.insert(module);
        if module == StockModule::Search {
            directives.warnings.insert(format!("{place}: {SEARCH_IS_MISSING}."));
        }
        module.settings(options)?.into_iter().try_for_each(|(setting, value)| self.set(setting, value))
    }

    fn set(&mut self, setting: &Setting, values: &Words) -> Result<(), String> {
        let values = match values {
            [joined] if (setting.takes_many_words)() => &split_value(joined)?,
            _ => values,
        };
        let old_dir = self.config.dir.clone();
        let old_points = self.config.save.clone();
        setting.set_words(&mut self.config, values)?;
        match setting.name() {
            "dir" => self.config.dir = old_dir.join(&self.config.dir),
            "save" if std::mem::replace(&mut self.has_save_line, true) && !values.is_empty() => {
                self.config.save.splice(..0, old_points);
            }
            _ => {}
        }
        Ok(())
    }
}

/// The words of a value that was given as one. Quotes around nothing, as in `--save "''"`, are no word.
fn split_value(joined: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    let mut words = quoting::split(joined).ok_or("Unbalanced quotes")?;
    words.retain(|word| !word.is_empty());
    Ok(words)
}

/// The line for a message: without what may be a secret, and with nothing that a terminal would act on.
fn excerpt(name: &str, values: &Words, line: &[u8]) -> String {
    let shown = match Setting::find(name.as_bytes()) {
        Some(setting) if !setting.is(Flag::Secret) => line.trim_ascii(),
        _ if matches!(name, "user" | "loadmodule") && !values.is_empty() => {
            &[name.as_bytes(), b" ", &values[0]].concat()
        }
        _ => stem(name).as_bytes(),
    };
    let escape = |&byte: &u8| if byte == b'"' { "\"".into() } else { byte.escape_ascii().to_string() };
    shown.iter().take(200).map(escape).collect()
}

/// The name in a word such as `port=6379` or `port:`.
fn stem(word: &str) -> &str {
    word.split(['=', ':', '\u{a0}']).next().unwrap_or(word)
}

fn arity_hint(values: &Words) -> &'static str {
    match values {
        [sign, _, ..] if sign == b"=" => " (write the value after the name, with no '=')",
        _ if values.iter().any(|word| word.starts_with(b"#")) => " (a comment needs a line of its own)",
        [_, _, ..] => " (a value with spaces needs quotes)",
        _ => "",
    }
}

fn unknown_name(word: &str) -> String {
    let typed: String = stem(word).chars().take(64).collect();
    let names = Setting::all().iter().flat_map(|setting| setting.names).chain(&DIRECTIVES);
    let hyphenated = typed.replace('_', "-");
    let distances = names.map(|name| (strsim::damerau_levenshtein(name, &hyphenated), name));
    let (typos, nearest) = distances.min_by_key(|(typos, _)| *typos).expect("there are settings");
    if Setting::find(typed.as_bytes()).is_some() || *nearest == typed {
        "Bad directive: only a plain space may follow the name".into()
    } else if typos <= (typed.len() / 4).clamp(1, MAX_TYPOS) {
        format!("Bad directive: there is no such setting. The nearest is '{nearest}'")
    } else {
        "Bad directive or wrong number of arguments: there is no such setting".into()
    }
}

/// The files that a path with wildcards names, in order. A path with none names itself, whether or not it exists.
fn expand(disk: &dyn Disk, base: &Path, pattern: &Path) -> Vec<PathBuf> {
    let has_wildcard = |text: &OsStr| text.as_bytes().iter().any(|byte| b"*?[".contains(byte));
    if !has_wildcard(pattern.as_os_str()) {
        return vec![base.join(pattern)];
    }
    let mut paths = vec![base.to_path_buf()];
    for part in pattern {
        if !has_wildcard(part) {
            for path in &mut paths {
                path.push(part);
            }
            continue;
        }
        let part = part.as_bytes();
        let is_match = |name: &[u8]| glob::matches(part, name) && (name[0] != b'.' || part[0] == b'.');
        let entries = paths.iter().flat_map(|dir| disk.list(dir).unwrap_or_default());
        paths = entries.filter(|path| path.file_name().is_some_and(|name| is_match(name.as_bytes()))).collect();
    }
    paths.retain(|path| disk.size(path).is_ok());
    paths.sort();
    paths
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::io::disk::HostDisk;

    fn load(contents: &str) -> Result<Config, String> {
        let mut loader = Loader::new(&HostDisk);
        loader.read_text("redis.conf", contents.as_bytes())?;
        Ok(loader.finish())
    }

    #[test]
    fn lines_set_values() {
        let cases = [
            ("  PORT\t7000 ", "port", "7000"),
            ("# port 1\nport 2\nport 3", "port", "3"),
            (r#"requirepass "a b\x21""#, "requirepass", "a b!"),
            ("repl-backlog-size 1GB", "repl-backlog-size", "1073741824"),
            ("repl-backlog-size 2k", "repl-backlog-size", "2000"),
            ("proto-max-bulk-len 10gb", "proto-max-bulk-len", "4294967295"),
            ("hash-max-ziplist-entries 7", "hash-max-listpack-entries", "7"),
            ("slaveof no one", "replicaof", ""),
            ("save 900 1\nsave \"60 5\"", "save", "900 1 60 5"),
            ("save 900 1\nsave \"\"", "save", ""),
            ("save \"''\"", "save", ""),
            ("primaryauth x", "masterauth", "x"),
            ("tls-auth-clients-user cn", "tls-auth-clients-user", "CN"),
            ("cluster-slot-stats-enabled cpu net", "cluster-slot-stats-enabled", "yes"),
            ("bind 127.0.0.1 -::1", "bind", "127.0.0.1 -::1"),
            ("notify-keyspace-events mEKg$lshzxetda", "notify-keyspace-events", "AKEm"),
            ("dir /var\ndir lib", "dir", "/var/lib"),
            ("shard-cores 8,2-5", "shard-cores", "2-5,8"),
            ("io-threads 4\nio-threads-do-reads yes", "io-threads", "4"),
            (
                "client-output-buffer-limit normal 1 2 3\nclient-output-buffer-limit replica 1kb 0 0",
                "client-output-buffer-limit",
                "normal 1 2 3 slave 1024 0 0 pubsub 33554432 8388608 60",
            ),
        ];
        for (contents, name, value) in cases {
            let shown = Setting::find(name.as_bytes()).unwrap().get(&load(contents).unwrap());
            assert_eq!(String::from_utf8(shown).unwrap(), value, "{contents}");
        }
    }

    #[test]
    fn mistakes_name_the_place_and_the_cause() {
        let cases = [
            (
                "\nmaxclient 5",
                "redis.conf:2: 'maxclient': Bad directive: there is no such setting. The nearest is 'maxclients'",
            ),
            ("port 70000", "redis.conf:1: 'port 70000': argument must be between 0 and 65535 inclusive"),
            ("port 1 # mine", "a comment needs a line of its own"),
            ("port=1", "only a plain space may follow the name"),
            ("port \"1", "redis.conf:1: Unbalanced quotes"),
            ("port \x1b[2J", r"'port \x1b[2J'"),
            ("socket-mark-id 1", "does not support 'socket-mark-id'"),
            ("shutdown-on-sigterm save safe", "does not support 'safe'"),
            ("loadmodule x.so", "'loadmodule x.so': percore cannot load this module"),
            ("loadmodule /lib/redistimeseries.so RETAIN 20", "no such option: 'RETAIN'"),
            ("user a on\nuser a off", "redis.conf:2: 'user a': Duplicate user"),
            ("include /no/such.conf", "redis.conf:1: can't open config file '/no/such.conf'"),
        ];
        for (contents, expected) in cases {
            let error = load(contents).err().unwrap();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn only_a_close_name_is_suggested() {
        let suggests = |line| load(line).err().unwrap().contains("The nearest is");
        assert!(["prot 1", "max-memory 1", "repl_backlog_size 1", "apendonly yes"].into_iter().all(suggests));
        assert!(!["colour red", "foo 1", "active-replica yes", "server-threads 2"].into_iter().any(suggests));
    }

    #[test]
    fn search_is_skipped_in_the_stock_file_and_refused_in_any_other() {
        let built_in = "loadmodule ./redisbloom/redisbloom.so\nloadmodule librejson.so\nloadmodule redistimeseries.so";
        let search = "loadmodule redisearch.so MINPREFIX 1";
        assert!(load(built_in).unwrap().directives.warnings.is_empty());
        let stock = load(&format!("{search}\n{built_in}")).unwrap();
        assert!(stock.check(None).is_ok() && stock.directives.warnings.len() == 1);
        assert!(load(search).unwrap().check(None).unwrap_err().1.contains("redisearch.so"));
    }

    #[test]
    fn the_options_of_a_module_are_settings() {
        let lines = "loadmodule redisbloom.so INITIAL_SIZE 400 CF_MAX_EXPANSIONS 8\n\
            loadmodule redistimeseries.so retention_policy 20";
        let config = load(lines).unwrap();
        let value = |name: &str| Setting::find(name.as_bytes()).unwrap().get(&config);
        assert_eq!(
            ["bf-initial-size", "cf-max-expansions", "ts-retention-policy"].map(value),
            [&b"400"[..], b"8", b"20"]
        );
    }

    #[test]
    fn a_line_in_a_code_page_is_taken_with_a_warning() {
        let mut loader = Loader::new(&HostDisk);
        loader.read_text("redis.conf", b"# caf\xe9\nrequirepass caf\xe9\nmasterauth caf\xc3\xa9").unwrap();
        let Config { requirepass, directives, .. } = loader.finish();
        assert_eq!(requirepass.unwrap(), b"caf\xe9");
        let warnings = Vec::from_iter(directives.warnings);
        assert!(matches!(&warnings[..], [only] if only.starts_with("redis.conf:2: the line is not UTF-8")));
    }

    #[test]
    fn messages_keep_secrets() {
        for contents in ["requirepass hunter2 x", "requirepas hunter2", "requirepass=hunter2", "requirepass 'hunter2"] {
            assert!(!load(contents).err().unwrap().contains("hunter2"), "{contents}");
        }
    }

    #[test]
    fn includes_take_wildcards_and_refuse_cycles() {
        let dir = tempfile::tempdir().unwrap();
        for (name, contents) in [("b.conf", "port 2"), ("a.conf", "port 1\ndatabases 3"), ("loop", "include loop")] {
            fs::write(dir.path().join(name), contents).unwrap();
        }
        let include = |pattern| load(&format!("dir {}\ninclude {pattern}", dir.path().display()));
        let config = include("*.conf").unwrap();
        assert_eq!((config.port, config.databases), (2, 3));
        assert_eq!(include("*.none").unwrap().port, 6379);
        assert!(include("loop").err().unwrap().contains("includes itself"));
    }
}
