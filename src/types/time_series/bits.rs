//! Strings of bits, least significant first.

/// The widths that a two-bit class stands for. The fourth class is followed by a width of its own.
const CLASS_WIDTHS: [u32; 3] = [4, 8, 14];

#[derive(Clone, Default)]
pub struct BitString {
    bytes: Vec<u8>,
    /// The unused bits of the last byte.
    spare: u32,
}

impl BitString {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn len_bits(&self) -> usize {
        8 * self.bytes.len() - self.spare as usize
    }

    pub fn capacity_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// Appends `bits`, which fits in `width` bits, 64 at most.
    pub fn push(&mut self, bits: u64, width: u32) {
        if let Some(last) = self.bytes.last_mut() {
            *last |= (bits << (8 - self.spare)) as u8;
        }
        let new_bytes = width.saturating_sub(self.spare).div_ceil(8);
        if self.bytes.capacity() - self.bytes.len() < new_bytes as usize {
            // Doubling would leave a quarter of the open chunk of every series unused.
            self.bytes.reserve_exact(16 + self.bytes.len() / 8);
        }
        self.bytes.extend_from_slice(&(bits >> self.spare).to_le_bytes()[..new_bytes as usize]);
        self.spare = self.spare + new_bytes * 8 - width;
    }

    /// Appends a number in fewer bits the nearer it is to zero.
    pub fn push_signed(&mut self, number: i64) {
        let zigzag = ((number << 1) ^ (number >> 63)) as u64;
        match CLASS_WIDTHS.iter().position(|width| zigzag >> width == 0) {
            Some(class) => self.push(class as u64 | zigzag << 2, 2 + CLASS_WIDTHS[class]),
            None => {
                self.push(3, 2);
                self.push_sized(zigzag);
            }
        }
    }

    /// Appends a number above zero, after its width.
    pub fn push_sized(&mut self, number: u64) {
        self.push(number.ilog2().into(), 6);
        self.push(number, number.ilog2() + 1);
    }
}

/// Reads what a [`BitString`] was given. Past the end it reads zeros.
pub struct BitReader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl BitReader<'_> {
    pub fn new(bytes: &[u8]) -> BitReader<'_> {
        BitReader { bytes, position: 0 }
    }

    pub fn is_past_end(&self) -> bool {
        self.position > 8 * self.bytes.len()
    }

    pub fn take(&mut self, width: u32) -> u64 {
        let rest = self.bytes.get(self.position / 8..).unwrap_or_default();
        let window = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 16];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        let bits = (u128::from_le_bytes(window) >> (self.position % 8)) & ((1 << width) - 1);
        self.position += width as usize;
        bits as u64
    }

    pub fn take_flag(&mut self) -> bool {
        let flag = self.bytes.get(self.position / 8).is_some_and(|byte| byte >> (self.position % 8) & 1 == 1);
        self.position += 1;
        flag
    }

    pub fn take_signed(&mut self) -> i64 {
        let zigzag = match CLASS_WIDTHS.get(self.take(2) as usize) {
            Some(&width) => self.take(width),
            None => self.take_sized(),
        };
        (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)
    }

    pub fn take_sized(&mut self) -> u64 {
        let width = self.take(6) as u32 + 1;
        self.take(width)
    }
}
