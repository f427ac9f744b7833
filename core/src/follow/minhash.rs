//! The paper's MHB and MHI: objects ranked by the MinHashes that they share with the window.
//!
//! Both see distinct tokens only. Each chooses its top k afresh, where the paper's Algorithms 3 and 4
//! never demote a member.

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

/// Replaces its second argument with a name for the least of the tokens under each hash function.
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

/// The signature matrix.
pub(super) struct Signatures {
    signer: Signer,
    hashes: usize,
    /// Object by object.
    rows: Vec<u32>,
}

impl Signatures {
    pub(super) fn new(objects: &Objects, options: &FollowOptions, kernels: Kernels) -> Self {
        let hashes = options.hash_count().into();
        Self::by(seeded_signer(hashes, options.seed, kernels), hashes, objects)
    }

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

/// MHB.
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

/// The matrix inverted. An element is a hash function with one of its values, so that an overlap is
/// the number of hashes that agree, and the counting of `exact` serves unchanged.
pub(super) struct InvertedSignatures {
    signer: Signer,
    /// By hash function. Each one's elements are numbered after those of the one before.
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

/// MHI.
pub(super) struct InvertedSearch {
    inverted: Arc<InvertedSignatures>,
    counting: Box<dyn Method>,
    signature: Vec<u32>,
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
