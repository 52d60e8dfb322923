//! The steps that change files, on a disk that fails at each of its operations in turn, and then loses power.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::Path;

use fastrand::Rng;
use percore::aof::{Folder, Scan, ScanError, Since, Tail};
use percore::disk::{Disk, Draft};

use crate::world::Fragile;

/// A server under `appendfsync always`, whose data is the whole stream of its writes.
struct Model<'a> {
    disk: &'a Fragile,
    tail: Option<Tail>,
    stream: Vec<u8>,
    acknowledged_bytes: usize,
}

fn open(disk: &Fragile) -> io::Result<Folder<'_>> {
    Folder::open(disk, "/data/log".into(), "a b.aof".into())
}

impl Model<'_> {
    fn write(&mut self, is_listed: bool) -> io::Result<()> {
        let unit = format!("*1\r\n$5\r\nMULTI\r\n*1\r\n$6\r\n{:06}\r\n*1\r\n$4\r\nEXEC\r\n", self.stream.len());
        self.stream.extend(unit.as_bytes());
        let tail = self.tail.as_mut().ok_or(io::ErrorKind::NotFound)?;
        tail.push(unit.as_bytes());
        tail.write(true)?;
        if is_listed {
            self.acknowledged_bytes = self.stream.len();
        }
        Ok(())
    }

    fn rewrite(&mut self) -> io::Result<()> {
        let mut folder = open(self.disk)?;
        let listed = self.tail.as_mut().filter(|tail| folder.lists(tail));
        let is_listed = listed.map(|tail| tail.write(true)).transpose()?.is_some();
        self.tail = Some(if is_listed { folder.add_increment()? } else { folder.add_provisional()? });
        let outcome = self.finish_rewrite(&mut folder, is_listed);
        if let Some(tail) = self.tail.take_if(|_| outcome.is_err() && !is_listed) {
            tail.discard(self.disk);
        }
        outcome?;
        self.acknowledged_bytes = self.stream.len();
        folder.delete_history()
    }

    fn finish_rewrite(&mut self, folder: &mut Folder, is_listed: bool) -> io::Result<()> {
        let mut base = folder.draft_base()?;
        base.write_all(&self.stream)?;
        self.write(is_listed)?;
        folder.adopt(
            base,
            false,
            if is_listed { Since::Listed } else { Since::Provisional(self.tail.as_mut().unwrap()) },
        )
    }

    fn live(&mut self) -> io::Result<()> {
        for is_switched_off in [false, false, true] {
            self.rewrite()?;
            self.write(true)?;
            self.write(true)?;
            self.tail.take_if(|_| is_switched_off);
        }
        self.rewrite()
    }

    fn check_what_a_start_would_load(&self) {
        let folder = open(self.disk).unwrap();
        let mut loaded = Vec::new();
        let mut is_torn = false;
        for part in folder.manifest().parts() {
            let contents = self.disk.contents(&folder.path_of(part)).expect("a listed file exists");
            assert!(!is_torn || contents.is_empty(), "only the last file may be torn");
            let mut scan = Scan::new(&contents[..], 0);
            while let Some(units) = scan.next(|_| Ok(())).unwrap_or_else(|stop| {
                is_torn = true;
                assert!(matches!(stop, ScanError::Torn));
                None
            }) {
                loaded.extend(units);
            }
        }
        assert!(self.stream.starts_with(&loaded), "the files hold a prefix of the stream");
        assert!(loaded.len() >= self.acknowledged_bytes, "an acknowledged write is lost");
    }
}

fn model(disk: &Fragile) -> Model<'_> {
    Model { disk, tail: None, stream: Vec::new(), acknowledged_bytes: 0 }
}

#[test]
fn no_failure_or_loss_of_power_loses_an_acknowledged_write() {
    let disk = Fragile::default();
    model(&disk).live().unwrap();
    assert!(disk.steps() > 100);
    for step in 0..disk.steps() {
        // The power goes at the failure, or at any of the first steps after the disk is mended.
        for more_steps in 0..40 {
            let disk = Fragile::default();
            let mut model = model(&disk);
            disk.fail_from(step);
            let _ = model.live();
            disk.mend();
            model.check_what_a_start_would_load();
            disk.fail_from(disk.steps() + more_steps);
            let _ = model.live();
            disk.mend();
            model.check_what_a_start_would_load();
            disk.lose_power();
            model.check_what_a_start_would_load();
        }
    }
}

fn replace(disk: &Fragile, contents: &[u8]) -> io::Result<()> {
    let mut draft = Draft::create(disk, "data/temporary".into())?;
    contents.chunks(3).try_for_each(|chunk| draft.write_all(chunk))?;
    draft.publish(Path::new("data/file"))
}

#[test]
fn a_failure_at_any_step_leaves_the_old_file_or_the_new() {
    for (step, loses_power) in (0..12).flat_map(|step| [(step, false), (step, true)]) {
        let disk = Fragile::default();
        replace(&disk, b"the old").unwrap();
        disk.fail_from(disk.steps() + step);
        let outcome = replace(&disk, b"the new one");
        if loses_power {
            disk.lose_power();
        }
        let found = disk.contents(Path::new("data/file")).unwrap();
        assert!(found == b"the new one" || (outcome.is_err() && found == b"the old"), "step {step}");
        assert!(step < 11 || outcome.is_ok());
    }
}

#[test]
fn a_loss_of_power_can_tear_what_was_not_synced_at_any_byte() {
    let disk = Fragile::default();
    let path = Path::new("data/file");
    replace(&disk, b"old").unwrap();
    disk.append(path).unwrap().write_all(b"new").unwrap();
    let after_loss = |seed| {
        let copy = disk.copy();
        copy.lose_power_tearing(&mut Rng::with_seed(seed));
        String::from_utf8(copy.contents(path).unwrap()).unwrap()
    };
    let found: BTreeSet<_> = (0..100).map(after_loss).collect();
    assert!(found.iter().eq(["old", "oldn", "oldne", "oldnew"]));
}
