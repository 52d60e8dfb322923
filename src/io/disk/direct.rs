//! Writes a file with direct I/O, so that the kernel spends no time on pages of it: allocating them, copying into them,
//! writing them back and freeing them. Some of that work is done by the kernel's own threads, on any core.
//!
//! A direct write returns only once the disk has the bytes. So a second thread makes the calls, while the first fills
//! the next blocks. The blocks go round between the two, and when all are full the first waits for the disk.
//!
//! Direct I/O takes only whole blocks at aligned offsets. The end of the file goes through the page cache, and so does
//! whatever the file system refuses.

use std::fs;
use std::io::{self, ErrorKind, IoSlice, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use memmap2::MmapMut;

use crate::disk::File;

const BLOCK_BYTES: usize = 256 << 10;
const BLOCKS: usize = 12;
/// A disk that falls behind is given bigger writes, but none so big that preparing it keeps a core for long.
const MAX_BLOCKS_PER_WRITE: usize = 6;

/// Mapped, so that it is aligned to a page, and so that it does not count towards `maxmemory` and evict keys.
type Block = MmapMut;

pub struct DirectWriter {
    cached: fs::File,
    /// The block that is being filled, how much of it is, and where in the file it goes.
    block: Block,
    filled_bytes: usize,
    offset: u64,
    spare: Vec<Block>,
    /// Gone once the thread is to end.
    full: Option<Sender<Block>>,
    /// The thread ends after it has sent an error.
    written: Receiver<io::Result<Block>>,
    thread: Option<JoinHandle<()>>,
}

impl DirectWriter {
    /// Opens a file that exists, to write from `offset` on.
    pub fn open(path: &Path, offset: u64) -> io::Result<DirectWriter> {
        let cached = fs::File::options().write(true).open(path)?;
        if is_in_memory(&cached) {
            return Err(io::Error::new(ErrorKind::Unsupported, "the file system has no disk"));
        }
        let mut direct = fs::File::options().write(true).custom_flags(libc::O_DIRECT).open(path)?;
        direct.seek(SeekFrom::Start(offset))?;
        DirectWriter::over(Destination { direct: Some(direct), cached, offset })
    }

    fn over(destination: Destination) -> io::Result<DirectWriter> {
        let cached = destination.cached.try_clone()?;
        let offset = destination.offset;
        let block = Block::map_anon(BLOCK_BYTES)?;
        let spare = (1..BLOCKS).map(|_| Block::map_anon(BLOCK_BYTES)).collect::<io::Result<_>>()?;
        let (full, to_write) = mpsc::channel();
        let (give_back, written) = mpsc::channel();
        // The thread inherits this one's cores and niceness.
        let thread =
            thread::Builder::new().name("disk".into()).spawn(move || destination.serve(to_write, give_back))?;
        Ok(DirectWriter {
            cached,
            block,
            filled_bytes: 0,
            offset,
            spare,
            full: Some(full),
            written,
            thread: Some(thread),
        })
    }

    fn await_block(&self) -> io::Result<Block> {
        self.written.recv().unwrap_or_else(|_| Err(io::Error::other("an earlier write has failed")))
    }

    fn send_block(&mut self) -> io::Result<()> {
        let next = match self.spare.pop() {
            Some(block) => block,
            None => self.await_block()?,
        };
        let block = std::mem::replace(&mut self.block, next);
        self.filled_bytes = 0;
        self.offset += BLOCK_BYTES as u64;
        // If the thread has failed, the block never comes back, and the wait for it finds the error.
        let _ = self.full.as_ref().expect("it is there until the drop").send(block);
        Ok(())
    }
}

impl Write for DirectWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.filled_bytes == BLOCK_BYTES {
            self.send_block()?;
        }
        let len = bytes.len().min(BLOCK_BYTES - self.filled_bytes);
        self.block[self.filled_bytes..][..len].copy_from_slice(&bytes[..len]);
        self.filled_bytes += len;
        Ok(len)
    }

    /// The last block stays, and is written again if more follows.
    fn flush(&mut self) -> io::Result<()> {
        while self.spare.len() + 1 < BLOCKS {
            self.spare.push(self.await_block()?);
        }
        self.cached.write_all_at(&self.block[..self.filled_bytes], self.offset)
    }
}

impl Drop for DirectWriter {
    fn drop(&mut self) {
        self.full = None;
        if let Some(thread) = self.thread.take() {
            thread.join().expect("the disk's thread does not panic");
        }
    }
}

/// The file, as the second thread has it.
struct Destination {
    /// Until the file system refuses a write.
    direct: Option<fs::File>,
    cached: fs::File,
    offset: u64,
}

impl Destination {
    fn serve(mut self, to_write: Receiver<Block>, give_back: Sender<io::Result<Block>>) {
        // The writer outlives this thread, so nothing that is sent to it can fail.
        while let Ok(first) = to_write.recv() {
            let mut blocks = vec![first];
            blocks.extend(to_write.try_iter().take(MAX_BLOCKS_PER_WRITE - 1));
            if let Err(error) = self.write(&blocks) {
                let _ = give_back.send(Err(error));
                return;
            }
            for block in blocks {
                let _ = give_back.send(Ok(block));
            }
        }
    }

    fn write(&mut self, blocks: &[Block]) -> io::Result<()> {
        let mut slices: Vec<_> = blocks.iter().map(|block| IoSlice::new(block)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match self.write_some(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(len) => {
                    IoSlice::advance_slices(&mut rest, len);
                    self.offset += len as u64;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn write_some(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        if let Some(direct) = &mut self.direct {
            match direct.write_vectored(slices) {
                // It wants another alignment, or a short write or a limit on the file's size has spoiled ours.
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => self.direct = None,
                outcome => return outcome,
            }
        }
        let len = self.cached.write_at(&slices[0], self.offset)?;
        self.cached.write_back(self.offset..self.offset + len as u64);
        crate::io::yielding::offer_core();
        Ok(len)
    }
}

/// Newer kernels let a file on tmpfs be opened for direct I/O, but it would only cost one more copy.
fn is_in_memory(file: &fs::File) -> bool {
    rustix::fs::fstatfs(file).is_ok_and(|status| status.f_type == libc::TMPFS_MAGIC)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tests pass on any file system, but the build's is the likeliest to have direct I/O.
    fn scratch_file() -> tempfile::NamedTempFile {
        tempfile::NamedTempFile::new_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap()
    }

    fn writer_at(path: &Path, offset: u64) -> DirectWriter {
        DirectWriter::open(path, offset).unwrap_or_else(|_| {
            let cached = fs::File::options().write(true).open(path).unwrap();
            DirectWriter::over(Destination { direct: None, cached, offset }).unwrap()
        })
    }

    #[test]
    fn a_file_is_exact_at_any_length_and_alignment_and_after_each_flush() {
        let mut contents = vec![0; 2 * BLOCKS * BLOCK_BYTES + 1234];
        fastrand::fill(&mut contents);
        for offset in [0, 4096, 77] {
            let file = scratch_file();
            fs::write(&file, &contents[..offset]).unwrap();
            let mut writer = writer_at(file.path(), offset as u64);
            let mut start = offset;
            for end in [offset, offset + 1, offset + BLOCK_BYTES, offset + 3 * BLOCK_BYTES + 5, contents.len()] {
                writer.write_all(&contents[start..end]).unwrap();
                writer.flush().unwrap();
                assert!(fs::read(&file).unwrap() == contents[..end], "from {offset} to {end}");
                start = end;
            }
        }
    }

    #[test]
    fn a_failed_write_is_reported_and_no_later_flush_succeeds() {
        let file = scratch_file();
        let read_only = fs::File::open(&file).unwrap();
        let cached = file.reopen().unwrap();
        let mut writer = DirectWriter::over(Destination { direct: Some(read_only), cached, offset: 0 }).unwrap();
        writer.write_all(&vec![1; BLOCK_BYTES + 1]).unwrap();
        assert_eq!(writer.flush().unwrap_err().raw_os_error(), Some(libc::EBADF));
        assert!(writer.flush().is_err());
    }
}
