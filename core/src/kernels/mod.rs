//! The hot loops, each built for AVX-512, AVX2, NEON and any processor, and chosen at run time.
//!
//! Every version gives the same bits, since the hosts of a cluster may differ. For that, sums across lanes
//! are integer sums, and floating-point work stays within its lane and uses no fused multiply-add.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod bounded;
mod lanewise;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod posting_filter;
mod rotation;
mod set_filter;
mod short_dot;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

pub use self::bounded::{BoundedPosting, QueryBound};
pub use self::posting_filter::{Posting, PostingFilter};
pub use self::rotation::Rotations;
pub use self::set_filter::{SetFilter, SetPosting};
pub use self::short_dot::ShortQuery;
use crate::{Invalid, invalid};

/// How many hash functions the sketching kernels evaluate at once.
pub const LANES: usize = 16;

/// Dense vectors are padded to a multiple of this many components.
pub const DENSE_LANES: usize = 32;

/// The counting kernels work on chunks of this many one-byte counts.
pub const COUNT_LANES: usize = 64;

/// The number of classes of counts that [`Kernels::mask_at_least`] tells apart: what one byte shuffle can
/// look up.
pub const CLASSES: usize = 16;

/// A 512-bit sign code.
pub type Code = [u32; 16];

/// [`LANES`] codes, transposed: `self.0[word][code]`. One register then holds the same word of every code.
#[derive(Debug, Clone, Copy, Default)]
#[repr(align(64))]
pub struct CodeBlock(pub [[u32; LANES]; 16]);

/// How near two codes are, given the number of `differing` bits: 255 if they are equal, down to 1 if about
/// half of the bits or more differ, as for unrelated vectors.
#[inline]
pub fn nearness(differing: u32) -> u8 {
    (255 - differing.min(254)) as u8
}

/// Two neighbouring components of [`LANES`] hyperplanes: `self.0[2 * plane + component]`.
#[derive(Debug, Clone, Copy, Default)]
#[repr(align(64))]
pub struct PlaneRow(pub [i16; 2 * LANES]);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum InstructionSet {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

/// Which version of the hot loops to run: portable, or for one set of SIMD instructions.
///
/// All versions give the same answers. The default is the fastest that this processor can run. To choose
/// another, parse `portable`, `avx2`, `avx512` or `neon`; `auto` gives the default. Parsing fails for a
/// version that the processor cannot run.
// The `unsafe` calls in `dispatch!` rely on this: only `available` makes a value other than `Portable`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Kernels(InstructionSet);

/// Calls the version of a kernel for the chosen instruction set.
macro_rules! dispatch {
    ($kernels:expr, $kernel:ident($($argument:expr),*)) => {
        match $kernels.0 {
            InstructionSet::Portable => portable::$kernel($($argument),*),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `available` gives out this set only after detecting AVX2 and POPCNT.
            InstructionSet::Avx2 => unsafe { avx2::$kernel($($argument),*) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `available` gives out this set only after detecting AVX-512 F, BW, DQ and VPOPCNTDQ,
            // and POPCNT.
            InstructionSet::Avx512 => unsafe { avx512::$kernel($($argument),*) },
            #[cfg(target_arch = "aarch64")]
            #[allow(unused_unsafe, reason = "some are the portable kernels")]
            // SAFETY: `available` gives out this set only after detecting NEON.
            InstructionSet::Neon => unsafe { neon::$kernel($($argument),*) },
        }
    };
}

#[doc(hidden)]
impl Kernels {
    /// Every set that this processor can run, from the portable one to the fastest.
    pub fn available() -> Vec<Self> {
        let sets = [
            (InstructionSet::Portable, true),
            #[cfg(target_arch = "x86_64")]
            (InstructionSet::Avx2, is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")),
            #[cfg(target_arch = "x86_64")]
            (
                InstructionSet::Avx512,
                is_x86_feature_detected!("avx512f")
                    && is_x86_feature_detected!("avx512bw")
                    && is_x86_feature_detected!("avx512dq")
                    && is_x86_feature_detected!("avx512vpopcntdq")
                    && is_x86_feature_detected!("popcnt"),
            ),
            #[cfg(target_arch = "aarch64")]
            (InstructionSet::Neon, std::arch::is_aarch64_feature_detected!("neon")),
        ];
        sets.into_iter().filter_map(|(set, detected)| detected.then_some(Self(set))).collect()
    }

    /// The dot product of two vectors padded to [`DENSE_LANES`]. It wraps on overflow.
    #[inline]
    pub fn dot(self, a: &[i16], b: &[i16]) -> i32 {
        debug_assert!(a.len() == b.len() && a.len().is_multiple_of(DENSE_LANES));
        dispatch!(self, dot(a, b))
    }

    /// The dot product of `query` and the sparse vector with these `features`, or `None` if they share no term.
    #[inline]
    pub fn short_dot(self, query: &ShortQuery, features: &[u64]) -> Option<i32> {
        dispatch!(self, short_dot(query, features))
    }

    /// Projects `vector` on stored hyperplanes: `vector.len() / 2` rows for each entry of `out`.
    pub fn project_dense(self, planes: &[PlaneRow], vector: &[i16], out: &mut [[f32; LANES]]) {
        assert_eq!(2 * planes.len(), vector.len() * out.len());
        dispatch!(self, project_dense(planes, vector, out));
    }

    /// The sign code of `vector`: the signs of its components after the `rotations`.
    pub fn sign_code(self, rotations: &Rotations, vector: &[i16], scratch: &mut Vec<[f32; LANES]>) -> Code {
        dispatch!(self, sign_code(rotations, vector, scratch))
    }

    /// Projects weighted terms on one hyperplane for each salt. The planes are not stored: each component is
    /// a hash of the term and the salt.
    pub fn project_sparse(self, salts: &[[u32; LANES]], terms: &[(u32, f32)], out: &mut [[f32; LANES]]) {
        dispatch!(self, project_sparse(salts, terms, out));
    }

    /// For each salt, finds the term with the least hash. The second value of each term is ignored.
    pub fn min_hash(self, salts: &[[u32; LANES]], terms: &[(u32, f32)], out: &mut [[u32; LANES]]) {
        dispatch!(self, min_hash(salts, terms, out));
    }

    /// For each salt, finds the term with the least product of its cost, the second value, and an exponential
    /// draw.
    pub fn weighted_min_hash(self, salts: &[[u32; LANES]], terms: &[(u32, f32)], out: &mut [[u32; LANES]]) {
        dispatch!(self, weighted_min_hash(salts, terms, out));
    }

    /// Writes the [`nearness`] of every code in `blocks` to each of `queries`, in that query's row. Each
    /// block is read once for all queries.
    pub fn compare_codes(self, blocks: &[CodeBlock], queries: &[Code], rows: &mut [&mut [[u8; LANES]]]) {
        assert!(queries.len() == rows.len() && rows.iter().all(|row| row.len() == blocks.len()));
        dispatch!(self, compare_codes(blocks, queries, rows));
    }

    /// Bounds each posting's cosine with the query, and appends those whose bound is at least
    /// [`QueryBound::least`]. An entry has the bits of the `f32` bound in its high half, and the slot in its
    /// low half.
    #[inline]
    pub fn bound(self, postings: &[BoundedPosting], query_bound: &QueryBound<'_>, out: &mut Vec<u64>) {
        dispatch!(self, bound(postings, query_bound, out));
    }

    /// Appends, in order, the postings that pass `filter`. Returns the number of postings that are in the
    /// filter's tables, whether they pass or not.
    pub fn sift(self, postings: &[Posting], filter: &PostingFilter, out: &mut Vec<Posting>) -> usize {
        dispatch!(self, sift(postings, filter, out))
    }

    /// Appends the postings that pass `filter`, as [`Self::bound`] does, each with a bound on its Jaccard similarity.
    #[inline]
    pub fn sift_sets(self, postings: &[SetPosting], filter: &SetFilter, out: &mut Vec<u64>) {
        dispatch!(self, sift_sets(postings, filter, out));
    }

    /// Fills `out`, which is not empty, with the [hash](crate::base::hash::of_sequence) of each run of neighbouring
    /// `parts`. The runs are as long as gives that many.
    pub fn hash_runs(self, parts: &[u64], out: &mut [u64]) {
        dispatch!(self, hash_runs(parts, out));
    }

    /// Whether `a` and `b` differ in at `most` this many bits.
    #[inline]
    pub fn differ_in_at_most(self, most: u32, a: &[u64], b: &[u64]) -> bool {
        dispatch!(self, differ_in_at_most(most, a, b))
    }

    /// Adds `change` to each count whose bit is set in `bitmap`. It wraps on overflow.
    pub fn add_where(self, bitmap: &[u64], change: i8, counts: &mut [[u8; COUNT_LANES]]) {
        dispatch!(self, add_where(bitmap, change, counts));
    }

    /// The position of the first count that is at least `least`.
    pub fn find_at_least(self, counts: &[[u8; COUNT_LANES]], least: u8) -> Option<usize> {
        dispatch!(self, find_at_least(counts, least))
    }

    /// Sets a bit of `masks` for each count that is at least the `least` of its class, and clears the others.
    /// Every class must be below [`CLASSES`].
    pub fn mask_at_least(
        self,
        counts: &[[u8; COUNT_LANES]],
        classes: &[[u8; COUNT_LANES]],
        least: [u8; CLASSES],
        masks: &mut [u64],
    ) {
        assert!(counts.len() == classes.len() && counts.len() == masks.len());
        dispatch!(self, mask_at_least(counts, classes, least, masks));
    }
}

impl Default for Kernels {
    /// The fastest set.
    fn default() -> Self {
        Self::available().pop().unwrap_or(Self(InstructionSet::Portable))
    }
}

impl fmt::Display for Kernels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            InstructionSet::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512 => "avx512",
            #[cfg(target_arch = "aarch64")]
            InstructionSet::Neon => "neon",
        })
    }
}

impl FromStr for Kernels {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        let available = Self::available();
        let names: Vec<_> = available.iter().map(Self::to_string).collect();
        match names.iter().position(|known| known == name) {
            Some(index) => Ok(available[index]),
            None if name == "auto" => Ok(Self::default()),
            None => Err(invalid!("this processor can run: auto, {}", names.join(", "))),
        }
    }
}

/// Starts loading `value`'s cache line, so that a later read does not wait for memory.
#[inline]
pub(crate) fn prefetch<T>(value: &T) {
    prefetch_address(std::ptr::from_ref(value));
}

/// The same for a `value` in an array that is read in order. With its successors, that covers every line.
#[inline]
pub fn prefetch_element<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<i8>();
    (0..size_of::<T>()).step_by(64).for_each(|offset| prefetch_address(start.wrapping_add(offset)));
}

/// The same for all the lines of a short list, or the first of a long one.
#[inline]
pub fn prefetch_list<T>(list: &[T]) {
    const MOST_BYTES: usize = 1024;
    let start = list.as_ptr().cast::<i8>();
    (0..size_of_val(list).min(MOST_BYTES))
        .step_by(64)
        .for_each(|offset| prefetch_address(start.wrapping_add(offset)));
}

/// The same for any `address`, which need not be valid.
#[inline]
pub(crate) fn prefetch_address<T>(address: *const T) {
    let address = address.cast::<i8>();
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch neither reads nor faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch neither reads nor faults, and changes no register.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
