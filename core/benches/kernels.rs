//! Benchmarks each kernel on each instruction set, beside a plain loop that does the same work.
//!
//! Run with `cargo bench -p streamlsh-core`. The plain loops use `f32` where a naive implementation would.

use std::hint::black_box;

use criterion::Criterion;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use streamlsh_core::kernels::{
    BoundedPosting, Code, CodeBlock, Kernels, LANES, PlaneRow, Posting, PostingFilter, QueryBound, Rotations,
    nearness,
};

const DIMENSION: usize = 128;
const PLANES: usize = 512;
const MINHASHES: usize = 64;
const TERMS: usize = 8;
const SCANNED: usize = 4096;

fn compare(criterion: &mut Criterion, name: &str, mut plain: impl FnMut(), mut kernel: impl FnMut(Kernels)) {
    let mut group = criterion.benchmark_group(name);
    group.bench_function("plain", |bencher| bencher.iter(&mut plain));
    for kernels in Kernels::available() {
        group.bench_function(kernels.to_string(), |bencher| bencher.iter(|| kernel(kernels)));
    }
}

fn random<T>(count: usize, draw: impl Fn(&mut ChaCha8Rng) -> T) -> Vec<T> {
    let mut rng = ChaCha8Rng::seed_from_u64(count as u64);
    (0..count).map(|_| draw(&mut rng)).collect()
}

fn plain_dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn plain_hash(term: u32, salt: u32) -> u32 {
    let x = term ^ salt;
    let x = (x ^ (x >> 16)).wrapping_mul(0x7feb_352d);
    let x = (x ^ (x >> 15)).wrapping_mul(0x846c_a68b);
    x ^ (x >> 16)
}

fn dense(criterion: &mut Criterion) {
    let floats = random(PLANES * DIMENSION, |rng| rng.random::<f32>());
    let integers = random(PLANES * DIMENSION, |rng| rng.random_range(-3000..3000));
    let (float_query, query) = (&floats[..DIMENSION], &integers[..DIMENSION]);
    let plain =
        || floats.chunks(DIMENSION).for_each(|row| _ = black_box(plain_dot(black_box(float_query), row)));
    compare(criterion, "dot", plain, |kernels| {
        integers.chunks(DIMENSION).for_each(|row| _ = black_box(kernels.dot(black_box(query), row)));
    });

    let planes = random(PLANES * DIMENSION / (2 * LANES), |rng| PlaneRow(rng.random()));
    let mut out = vec![[0.0; LANES]; PLANES / LANES];
    compare(criterion, "project_dense", plain, |kernels| {
        kernels.project_dense(&planes, query, black_box(&mut out))
    });

    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let rotations = Rotations::new(DIMENSION, || rng.random());
    compare(criterion, "sign_code", plain, |kernels| {
        _ = black_box(kernels.sign_code(&rotations, query, &mut out))
    });
}

fn sparse(criterion: &mut Criterion) {
    let salts: Vec<[u32; LANES]> = random(MINHASHES / LANES, |rng| rng.random());
    let terms: Vec<(u32, f32)> = random(TERMS, |rng| rng.random());
    let each_salt = || salts.as_flattened().iter().map(|&salt| (salt, black_box(&terms).iter().copied()));
    let mut winners = salts.clone();

    let plain = || {
        each_salt()
            .for_each(|(salt, terms)| _ = black_box(terms.min_by_key(|&(term, _)| plain_hash(term, salt))))
    };
    compare(criterion, "min_hash", plain, |kernels| {
        kernels.min_hash(&salts, &terms, black_box(&mut winners))
    });

    let draw = |term, salt, cost: f32| -(plain_hash(term, salt) as f32 / u32::MAX as f32).ln() * cost;
    let plain = || {
        each_salt().for_each(|(salt, terms)| {
            _ = black_box(terms.min_by_key(|&(term, cost)| draw(term, salt, cost).to_bits()))
        })
    };
    compare(criterion, "weighted_min_hash", plain, |kernels| {
        kernels.weighted_min_hash(&salts, &terms, black_box(&mut winners))
    });

    let near_normal =
        |bits: u32| (bits.to_le_bytes().map(u32::from).iter().sum::<u32>() as f32 - 510.0) / 147.8;
    let project = |salt, (term, weight): (u32, f32)| weight * near_normal(plain_hash(term, salt));
    let plain = || {
        each_salt()
            .for_each(|(salt, terms)| _ = black_box(terms.map(|term| project(salt, term)).sum::<f32>()))
    };
    let mut out = vec![[0.0; LANES]; salts.len()];
    compare(criterion, "project_sparse", plain, |kernels| {
        kernels.project_sparse(&salts, &terms, black_box(&mut out))
    });
}

fn codes(criterion: &mut Criterion) {
    const QUERIES: usize = 12;
    let codes: Vec<Code> = random(SCANNED, |rng| rng.random());
    let (blocks, queries) = (random(SCANNED / LANES, |rng| CodeBlock(rng.random())), &codes[..QUERIES]);
    let (mut bytes, mut rows) = (Vec::new(), vec![[[0; LANES]; SCANNED / LANES]; QUERIES]);
    let mut rows: Vec<_> = rows.iter_mut().map(|row| &mut row[..]).collect();
    let plain = || {
        for query in queries {
            let distance = |code: &Code| code.iter().zip(query).map(|(a, b)| (a ^ b).count_ones()).sum();
            bytes.clear();
            black_box(&mut bytes).extend(codes.iter().map(distance).map(nearness));
        }
    };
    compare(criterion, "compare_codes", plain, |kernels| {
        kernels.compare_codes(&blocks, queries, black_box(&mut rows))
    });
}

fn postings(criterion: &mut Criterion) {
    let signature = |rng: &mut ChaCha8Rng, terms| {
        (0..terms).fold(0, |bits, _| bits | BoundedPosting::signature(rng.random()))
    };
    let unpacked = random(SCANNED, |rng| {
        (0.5 * rng.random::<f32>(), 0.5 * rng.random::<f32>(), signature(rng, TERMS / 2))
    });
    let postings: Vec<_> = unpacked
        .iter()
        .map(|&(weight, heaviest, later)| BoundedPosting::new(0, weight, heaviest, later))
        .collect();
    let tested = random(TERMS / 2, |rng| (signature(rng, 1), 0.4));
    let query_bound = QueryBound { weight: 0.4, tested: &tested, untested: 0.0, least: 0.35 };
    let (mut kept, mut passed) = (Vec::new(), Vec::new());
    let plain = || {
        let bound = |&(weight, heaviest, later): &(f32, f32, u32)| {
            let sum: f32 =
                tested.iter().filter(|(bits, _)| bits & !later == 0).map(|(_, weight)| weight).sum();
            query_bound.weight * weight + sum * heaviest
        };
        kept.clear();
        black_box(&mut kept).extend(unpacked.iter().map(bound).filter(|&bound| bound >= query_bound.least));
    };
    compare(criterion, "bound", plain, |kernels| {
        passed.clear();
        kernels.bound(&postings, &query_bound, black_box(&mut passed));
    });
}

fn sift(criterion: &mut Criterion) {
    let signature =
        |rng: &mut ChaCha8Rng, terms| (0..3 * terms).fold(0, |bits, _| bits | 1 << rng.random_range(0..64));
    let postings =
        random(SCANNED, |rng| Posting { signature: signature(rng, TERMS), slot: 0, tag: rng.random() });
    let terms = random(TERMS - 1, |rng| (signature(rng, 1), 1));
    let filter = PostingFilter { tables: 0b1011, terms, base_mass: 0, needed: [2; PostingFilter::LEVELS] };
    let (mut kept, mut passed): (Vec<Posting>, _) = (Vec::new(), Vec::new());
    let plain = || {
        kept.clear();
        black_box(&mut kept).extend(postings.iter().filter(|posting| filter.passes(posting)));
    };
    compare(criterion, "sift", plain, |kernels| {
        passed.clear();
        kernels.sift(&postings, &filter, black_box(&mut passed));
    });
}

/// Measures the machine's limits, to compare the kernels with: clock speed, memory bandwidth and the cost of
/// a cache miss.
fn machine(criterion: &mut Criterion) {
    const WORDS: usize = 1 << 25;
    let mut group = criterion.benchmark_group("machine");
    // Each step is a multiplication and an addition that depend on the previous step, and takes four cycles.
    let step = |x: u64, _| x.wrapping_mul(x).wrapping_add(1);
    group.bench_function("1000 cycles", |bencher| bencher.iter(|| (0..250).fold(black_box(3), step)));
    let words = random(WORDS, |rng| rng.random_range(0..WORDS));
    group.bench_function("read 256 MiB", |bencher| bencher.iter(|| black_box(&words).iter().sum::<usize>()));
    let mut places = words.iter().cycle();
    group.bench_function("1000 cache misses at once", |bencher| {
        bencher.iter(|| places.by_ref().take(1000).map(|&at| words[at]).sum::<usize>())
    });
    group.bench_function("1000 cache misses in turn", |bencher| {
        bencher.iter(|| places.by_ref().take(1000).fold(0, |last, &at| words[at ^ last]))
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for benchmark in [dense, sparse, codes, postings, sift, machine] {
        benchmark(&mut criterion);
    }
    criterion.final_summary();
}
