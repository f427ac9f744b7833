//! The paper's MHB and MHI: objects ranked by the MinHashes that they share with the window.
//!
//! Both ignore repeated tokens. Both choose the top k afresh for each window, because the paper's Algorithms
//! 3 and 4 never demote an object that is in it.

use std::sync::Arc;

use hashbrown::HashMap;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::best::BestObjects;
use super::counting::{self, ObjectPostings};
use super::objects::{ElementNumber, ObjectNumber, Objects, WindowQuery};
use super::{FollowOptions, Method};
use crate::kernels::{Kernels, LANES};
use crate::record::Term;

/// Computes a MinHash signature. It replaces its second argument with one value for each hash function, which
/// identifies the token with the least hash.
pub(super) type Signer = Box<dyn Fn(&[Term], &mut Vec<u32>) + Send + Sync>;

fn seeded_signer(hashes: usize, seed: u64, kernels: Kernels) -> Signer {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let salts: Vec<[u32; LANES]> = (0..hashes.div_ceil(LANES)).map(|_| rng.random()).collect();
    Box::new(move |tokens, signature| {
        let terms: Vec<_> = tokens.iter().map(|token| (token.short(), 0.0)).collect();
        signature.resize(salts.len() * LANES, 0);
        kernels.min_hash(&salts, &terms, signature.as_chunks_mut().0);
        signature.truncate(hashes);
    })
}

/// The MinHash signature of every object.
pub(super) struct Signatures {
    signer: Signer,
    hashes: usize,
    /// The signatures end to end, `hashes` values for each object.
    rows: Vec<u32>,
}

impl Signatures {
    pub(super) fn new(objects: &Objects, options: &FollowOptions, kernels: Kernels) -> Self {
        let hashes = options.hash_count().into();
        Self::by(seeded_signer(hashes, options.seed, kernels), hashes, objects)
    }

    /// Signs every object with `signer`, which must give `hashes` values.
    pub(super) fn by(signer: Signer, hashes: usize, objects: &Objects) -> Self {
        let (mut rows, mut signature) = (Vec::with_capacity(hashes * objects.count()), Vec::new());
        for (_, elements) in objects.iter() {
            signer(
                &elements.iter().map(|&element| objects.token(element)).collect::<Vec<_>>(),
                &mut signature,
            );
            rows.extend(&signature);
        }
        Self { signer, hashes, rows }
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (ObjectNumber, &[u32])> {
        (0..).zip(self.rows.chunks_exact(self.hashes))
    }
}

/// The `minhash-scan` method, MHB: it compares the window's signature with that of every object.
pub(super) struct SignatureScan {
    signatures: Arc<Signatures>,
    signature: Vec<u32>,
}

impl SignatureScan {
    pub(super) fn new(signatures: Arc<Signatures>) -> Self {
        Self { signatures, signature: Vec::new() }
    }
}

impl Method for SignatureScan {
    fn search(&mut self, query: &WindowQuery, best: &mut BestObjects) -> usize {
        let Signatures { signer, hashes, rows } = &*self.signatures;
        signer(&query.tokens, &mut self.signature);
        for (object, row) in self.signatures.rows() {
            let agreeing =
                row.iter().zip(&self.signature).map(|(theirs, ours)| u32::from(theirs == ours)).sum();
            best.offer(best.hit(object, *hashes as u32, agreeing));
        }
        rows.len() / hashes
    }
}

/// An inverted index of the signatures. Here an element is a pair of a hash function and one of its values.
/// An overlap is then the number of hashes that agree, so the counting of the `exact` method works unchanged.
pub(super) struct InvertedSignatures {
    signer: Signer,
    /// For each hash function, the element of each of its values. A function's elements are numbered after
    /// those of the previous function, so a signature's elements come out sorted.
    elements: Vec<HashMap<u32, ElementNumber>>,
    postings: Arc<ObjectPostings>,
}

impl InvertedSignatures {
    pub(super) fn new(signatures: Signatures) -> Self {
        let (mut elements, mut lists) = (vec![HashMap::new(); signatures.hashes], Vec::new());
        for (function, elements) in elements.iter_mut().enumerate() {
            for (object, row) in signatures.rows() {
                let element = *elements.entry(row[function]).or_insert(lists.len() as ElementNumber) as usize;
                lists.resize(lists.len().max(element + 1), Vec::new());
                lists[element].push(object);
            }
        }
        let by_size: Vec<_> = signatures.rows().map(|(object, row)| (row.len() as u32, object)).collect();
        let Signatures { signer, hashes, .. } = signatures;
        Self { signer, elements, postings: ObjectPostings::new(lists, &by_size, hashes).into() }
    }
}

/// The `minhash` method, MHI: it counts agreeing hashes through [`InvertedSignatures`].
pub(super) struct InvertedSearch {
    inverted: Arc<InvertedSignatures>,
    counting: Box<dyn Method>,
    signature: Vec<u32>,
    /// The window's signature, as elements.
    hashed: WindowQuery,
}

impl InvertedSearch {
    pub(super) fn new(inverted: Arc<InvertedSignatures>, kernels: Kernels) -> Self {
        let counting = counting::method(&inverted.postings, kernels);
        Self { inverted, counting, signature: Vec::new(), hashed: WindowQuery::default() }
    }
}

impl Method for InvertedSearch {
    fn search(&mut self, query: &WindowQuery, best: &mut BestObjects) -> usize {
        (self.inverted.signer)(&query.tokens, &mut self.signature);
        let known = self
            .inverted
            .elements
            .iter()
            .zip(&self.signature)
            .filter_map(|(elements, value)| elements.get(value));
        self.hashed.elements.clear();
        self.hashed.elements.extend(known);
        self.counting.search(&self.hashed, best)
    }
}
