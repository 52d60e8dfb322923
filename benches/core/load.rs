//! Requests, as clients would send them: 16-byte keys and 32-byte values.

use percore::resp::Replies;

pub const VALUE: [u8; 32] = [b'x'; 32];

/// Sets each of `keys` once.
pub fn filling_pipelines(keys: usize, depth: usize) -> Vec<Vec<u8>> {
    pipelines(Vec::from_iter(0..keys), depth, 1)
}

/// So many requests for random keys: half `GET` and half `SET`.
pub fn mixed_pipelines(keys: usize, requests: usize, depth: usize) -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    pipelines(Vec::from_iter((0..requests).map(|_| random.usize(..keys))), depth, 2)
}

/// Every `stride`th request is a `SET`, and the rest are `GET`s.
fn pipelines(keys: Vec<usize>, depth: usize, stride: usize) -> Vec<Vec<u8>> {
    let encode = |keys: &[usize]| {
        let mut bytes = Replies::default();
        for (index, key) in keys.iter().map(|number| format!("key:{number:012}")).enumerate() {
            if index % stride == 0 { bytes.bulks([b"SET", key.as_bytes(), &VALUE]) } else { bytes.bulks(["GET", &key]) }
        }
        bytes.to_vec()
    };
    keys.chunks(depth).map(encode).collect()
}
