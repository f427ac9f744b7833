//! Tests each instruction set that this processor has against a plain loop or the portable kernels.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::lanewise::{exponential, gaussian, scramble};
use super::*;

const PORTABLE: Kernels = Kernels(InstructionSet::Portable);

fn for_each_case(check: impl Fn(Kernels, &mut ChaCha8Rng)) {
    for kernels in Kernels::available() {
        for seed in 0..200 {
            check(kernels, &mut ChaCha8Rng::seed_from_u64(seed));
        }
    }
}

fn random_vector(rng: &mut ChaCha8Rng, length: usize) -> Vec<i16> {
    let extremes = [i16::MIN, i16::MAX];
    (0..length).map(|i| if rng.random_bool(0.2) { extremes[i / 2 % 2] } else { rng.random() }).collect()
}

fn plain_dot(a: impl Iterator<Item = i16>, b: &[i16]) -> i32 {
    a.zip(b).map(|(a, &b)| i64::from(a) * i64::from(b)).sum::<i64>() as i32
}

#[test]
fn dot_products_are_exact() {
    for_each_case(|kernels, rng| {
        let length = DENSE_LANES * rng.random_range(1..9);
        let (a, b) = (random_vector(rng, length), random_vector(rng, length));
        assert_eq!(kernels.dot(&a, &b), plain_dot(a.iter().copied(), &b), "{kernels}");
    });
}

#[test]
fn dense_projections_are_dot_products() {
    for_each_case(|kernels, rng| {
        let (rows, groups) = (DENSE_LANES / 2 * rng.random_range(1..4), rng.random_range(1..4));
        let vector = random_vector(rng, 2 * rows);
        let planes: Vec<_> = (0..rows * groups).map(|_| PlaneRow(rng.random())).collect();
        let mut out = vec![[0.0; LANES]; groups];
        kernels.project_dense(&planes, &vector, &mut out);
        for (plane, &projection) in out.as_flattened().iter().enumerate() {
            let component = |i: usize| planes[plane / LANES * rows + i / 2].0[2 * (plane % LANES) + i % 2];
            assert_eq!(projection, plain_dot((0..2 * rows).map(component), &vector) as f32, "{kernels}");
        }
    });
}

#[test]
fn a_short_query_has_the_plain_dot_product_even_with_terms_that_are_half_equal() {
    for_each_case(|kernels, rng| {
        let mut draw = |most: usize, lows: u64| {
            let term =
                |_| (rng.random_range(0..24) << 16 | rng.random_range(0..lows), rng.random::<i16>() >> 3);
            (0..most).map(term).collect::<std::collections::BTreeMap<u64, _>>()
        };
        for (own, other) in [(1, 1), (3, 8), (9, 9), (16, 17), (12, 70)] {
            let (query, item) = (draw(own, 1), draw(other, 2));
            let products = query
                .iter()
                .filter_map(|(term, &weight)| Some(i32::from(weight) * i32::from(*item.get(term)?)));
            let expected = products.reduce(|sum, product| sum + product);
            let [query, item]: [Vec<_>; 2] = [query, item].map(|vector| {
                vector.into_iter().map(|(term, weight)| term << 16 | u64::from(weight as u16)).collect()
            });
            assert_eq!(kernels.short_dot(&ShortQuery::new(&query).unwrap(), &item), expected, "{kernels}");
        }
    });
    assert!(ShortQuery::new(&[1 << 16, 2 << 16]).is_none());
}

#[test]
fn sparse_sketches_have_the_same_bits_on_every_path() {
    for_each_case(|kernels, rng| {
        let salts: Vec<[u32; LANES]> = (0..rng.random_range(1..5)).map(|_| rng.random()).collect();
        let terms: Vec<(u32, f32)> = (0..rng.random_range(1..40)).map(|_| rng.random()).collect();
        let sketch = |kernels: Kernels| {
            let mut projections = vec![[0.0f32; LANES]; salts.len()];
            let (mut plain, mut weighted) = (salts.clone(), salts.clone());
            kernels.project_sparse(&salts, &terms, &mut projections);
            kernels.min_hash(&salts, &terms, &mut plain);
            kernels.weighted_min_hash(&salts, &terms, &mut weighted);
            (projections.iter().map(|lanes| lanes.map(f32::to_bits)).collect::<Vec<_>>(), plain, weighted)
        };
        assert_eq!(sketch(kernels), sketch(PORTABLE), "{kernels}");
        let least =
            |salt: u32| terms.iter().map(|term| term.0).min_by_key(|term| scramble(term ^ salt) as i32);
        assert!(
            salts.iter().flatten().map(|&salt| least(salt)).eq(sketch(kernels)
                .1
                .concat()
                .into_iter()
                .map(Some))
        );
    });
}

#[test]
fn codes_are_compared_bit_by_bit() {
    for_each_case(|kernels, rng| {
        let queries: Vec<Code> = (0..rng.random_range(1..4)).map(|_| rng.random()).collect();
        let mut codes: Vec<Code> = (0..5 * LANES).map(|_| rng.random()).collect();
        codes[3] = queries[0];
        codes[12] = queries[0].map(|word| !word);
        let transpose =
            |codes: &[Code]| CodeBlock(std::array::from_fn(|w| std::array::from_fn(|c| codes[c][w])));
        let blocks: Vec<_> = codes.chunks(LANES).map(transpose).collect();
        let mut rows = vec![[[0; LANES]; 5]; queries.len()];
        kernels.compare_codes(
            &blocks,
            &queries,
            &mut rows.iter_mut().map(|row| &mut row[..]).collect::<Vec<_>>(),
        );
        for (query, row) in queries.iter().zip(&rows) {
            let distance = |code: &Code| code.iter().zip(query).map(|(a, b)| (a ^ b).count_ones()).sum();
            assert!(
                codes.iter().map(distance).map(nearness).eq(row.as_flattened().iter().copied()),
                "{kernels}"
            );
        }
    });
}

#[test]
fn sign_codes_have_the_same_bits_on_every_path() {
    for_each_case(|kernels, rng| {
        let dimension = rng.random_range(1..1500);
        let (rotations, vector) = (Rotations::new(dimension, || rng.random()), random_vector(rng, dimension));
        let code = |kernels: Kernels| kernels.sign_code(&rotations, &vector, &mut Vec::new());
        assert_eq!(code(kernels), code(PORTABLE), "{kernels}");
    });
}

/// The search by codes relies on this variance to decide how many bits of a match may differ. Vectors along
/// the axes are the hardest case for planes made of signs.
#[test]
fn sign_codes_differ_by_the_angle_and_vary_as_the_formula_says() {
    const DRAWS: usize = 1000;
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for (dimension, degrees) in
        [2, 100, 300, 1024, 2000].into_iter().flat_map(|d| [5.0, 45.0, 80.0].map(|a| (d, a)))
    {
        let (mut a, mut b, angle) = (vec![0; dimension], vec![0; dimension], f64::to_radians(degrees));
        (a[0], b[0], b[dimension - 1]) =
            (30_000, (30_000.0 * angle.cos()) as i16, (30_000.0 * angle.sin()) as i16);
        let (flip, mut sum, mut squares) = (degrees / 180.0, 0.0, 0.0);
        for _ in 0..DRAWS {
            let rotations = Rotations::new(dimension, || rng.random());
            let [a, b] =
                [&a, &b].map(|vector| Kernels::default().sign_code(&rotations, vector, &mut Vec::new()));
            let excess =
                a.iter().zip(b).map(|(a, b)| f64::from((a ^ b).count_ones())).sum::<f64>() - 512.0 * flip;
            (sum, squares) = (sum + excess, squares + excess * excess);
        }
        let (variance, draws) =
            (512.0 * flip * (1.0 - flip) * Rotations::variance_ratio(dimension, flip), DRAWS as f64);
        assert!(sum.abs() < 4.0 * (draws * variance).sqrt(), "{dimension} at {degrees}: {}", sum / draws);
        assert!(
            (squares / draws / variance - 1.0).abs() < 0.15,
            "{dimension} at {degrees}: {}",
            squares / draws / variance
        );
    }
}

#[test]
fn a_posting_never_bounds_a_cosine_too_low_and_only_high_bounds_pass() {
    for_each_case(|kernels, rng| {
        // Unit vectors over the same six terms. Every vector has the first term.
        let signatures = rng.random::<[u32; 6]>().map(BoundedPosting::signature);
        let draw = |rng: &mut ChaCha8Rng| {
            let weights: [f32; 6] =
                std::array::from_fn(|at| rng.random_range(0.1..1.0) * f32::from(at == 0 || rng.random()));
            weights.map(|weight| weight / weights.iter().map(|weight| weight * weight).sum::<f32>().sqrt())
        };
        let (query, items): (_, Vec<_>) =
            (draw(rng), (0..rng.random_range(0..50)).map(|_| draw(rng)).collect());
        let factors: [f32; 6] =
            std::array::from_fn(|_| rng.random_range(1.0 / BoundedPosting::HEAVIEST..1.0));
        let posting = |(slot, item): (u32, &[f32; 6])| {
            let later = (1..6).filter(|&at| item[at] > 0.0).fold(0, |bits, at| bits | signatures[at]);
            let heaviest = (1..6).map(|at| item[at] / factors[at]).fold(0.0, f32::max);
            BoundedPosting::new(slot, item[0], heaviest, later)
        };
        let postings: Vec<_> = (0..).zip(&items).map(posting).collect();
        let tested: Vec<_> = (1..5).map(|at| (signatures[at], query[at] * factors[at])).collect();
        let passed = |kernels: Kernels, least| {
            let (query_bound, mut out) =
                (QueryBound { weight: query[0], tested: &tested, untested: query[5], least }, Vec::new());
            kernels.bound(&postings, &query_bound, &mut out);
            out
        };
        let (mut all, bound) = (passed(PORTABLE, 0.0), |entry: u64| f32::from_bits((entry >> 32) as u32));
        assert!(all.iter().map(|&entry| entry as u32).eq(0..items.len() as u32));
        for (item, &entry) in items.iter().zip(&all) {
            assert!(bound(entry) + 1e-6 >= item.iter().zip(query).map(|(a, b)| a * b).sum());
        }
        all.retain(|&entry| bound(entry) >= 0.7);
        assert_eq!(passed(kernels, 0.7), all, "{kernels}");
    });
}

#[test]
fn sifting_keeps_exactly_the_postings_that_pass() {
    for_each_case(|kernels, rng| {
        let postings: Vec<_> = (0..rng.random_range(0..100))
            .map(|slot| Posting { signature: rng.random(), slot, tag: rng.random() })
            .collect();
        let term = |rng: &mut ChaCha8Rng| {
            (1 << rng.random_range(0..64) | 1 << rng.random_range(0..64), rng.random_range(0..1 << 28))
        };
        let terms = (0..rng.random_range(0..9)).map(|_| term(rng)).collect();
        let filter = PostingFilter {
            tables: 0b101,
            terms,
            base_mass: rng.random_range(0..1 << 31),
            needed: rng.random(),
        };
        let mut found = Vec::new();
        let in_tables = kernels.sift(&postings, &filter, &mut found);
        assert_eq!(in_tables, postings.iter().filter(|posting| posting.tag & 0b101 != 0).count());
        let expected = postings.iter().filter(|posting| filter.passes(posting)).map(|posting| posting.slot);
        assert!(found.iter().map(|posting| posting.slot).eq(expected), "{kernels}");
    });
}

#[test]
fn counts_are_changed_and_found_as_by_a_plain_loop() {
    for_each_case(|kernels, rng| {
        let (bitmap, change): (Vec<u64>, i8) =
            ((0..rng.random_range(0..6)).map(|_| rng.random()).collect(), rng.random());
        let before: Vec<[u8; COUNT_LANES]> = bitmap.iter().map(|_| rng.random()).collect();
        let mut after = before.clone();
        kernels.add_where(&bitmap, change, &mut after);
        for (at, (before, &after)) in before.as_flattened().iter().zip(after.as_flattened()).enumerate() {
            assert_eq!(
                after,
                before.wrapping_add_signed(change * (bitmap[at / 64] >> (at % 64) & 1) as i8),
                "{kernels}"
            );
        }
        for least in 0..=u8::MAX {
            let expected = after.as_flattened().iter().position(|&count| count >= least);
            assert_eq!(kernels.find_at_least(&after, least), expected, "{kernels}");
        }
    });
}

#[test]
fn counts_are_masked_by_class_as_by_a_plain_loop() {
    for_each_case(|kernels, rng| {
        let counts: Vec<[u8; COUNT_LANES]> = (0..rng.random_range(0..6)).map(|_| rng.random()).collect();
        let classes: Vec<[u8; COUNT_LANES]> =
            counts.iter().map(|_| std::array::from_fn(|_| rng.random_range(0..CLASSES as u8))).collect();
        let (least, mut masks): ([u8; CLASSES], _) = (rng.random(), vec![rng.random(); counts.len()]);
        kernels.mask_at_least(&counts, &classes, least, &mut masks);
        for (at, (&count, &class)) in counts.as_flattened().iter().zip(classes.as_flattened()).enumerate() {
            assert_eq!(masks[at / 64] >> (at % 64) & 1 == 1, count >= least[usize::from(class)], "{kernels}");
        }
    });
}

#[test]
fn exponential_draws_are_logarithms() {
    for bits in (0..100_000).map(scramble).chain([0, u32::MAX]) {
        let exact = -(f64::from((bits >> 8) | 1) / 16_777_216.0).ln();
        assert!((f64::from(exponential(bits)) / exact - 1.0).abs() < 1e-5, "{bits}");
    }
}

#[test]
fn gaussian_draws_have_the_moments_of_a_normal() {
    const DRAWS: u32 = 1_000_000;
    let moment = |power| {
        (0..DRAWS).map(|i| f64::from(gaussian(scramble(i))).powi(power)).sum::<f64>() / f64::from(DRAWS)
    };
    assert!(moment(1).abs() < 0.005);
    assert!((moment(2) - 1.0).abs() < 0.02);
    assert!((moment(4) / moment(2).powi(2) - 3.0).abs() < 0.1);
}

#[test]
fn a_set_passes_with_a_bound_of_at_least_its_jaccard_similarity() {
    for_each_case(|kernels, rng| {
        let (size, least) = ([1, 4, 9, 20, 30, 60][rng.random_range(0..6)], rng.random_range(0.5..1.0));
        let query: Vec<u32> = (0..size).map(|_| rng.random()).collect();
        let (mut postings, mut similarities) = (Vec::new(), Vec::new());
        for slot in 0..rng.random_range(0..70) {
            let (shared, own) =
                (rng.random_range(1..=size), rng.random_range(0..=size) * rng.random_range(0..2));
            let set: Vec<_> = query[..shared].iter().copied().chain((0..own).map(|_| rng.random())).collect();
            postings.push(SetPosting::new(slot, set.into_iter()));
            similarities.push(shared as f32 / (size + own) as f32);
        }
        let (filter, mut passed, mut expected) = (SetFilter::new(query.into_iter(), least), vec![7], vec![7]);
        kernels.sift_sets(&postings, &filter, &mut passed);
        PORTABLE.sift_sets(&postings, &filter, &mut expected);
        assert_eq!(passed, expected, "{kernels}");
        for (slot, &similarity) in (0..).zip(&similarities) {
            let entry = passed[1..].iter().find(|&&entry| entry as u32 == slot);
            let bound = entry.map_or(least, |entry| f32::from_bits((entry >> 32) as u32));
            assert!(bound >= similarity - 1e-6 && bound >= least, "{bound} for {similarity}");
        }
    });
}

#[test]
fn runs_are_hashed_as_sequences() {
    for_each_case(|kernels, rng| {
        let parts: Vec<u64> = (0..rng.random_range(1..90)).map(|_| rng.random()).collect();
        let width = rng.random_range(1..=parts.len().min(9));
        let mut hashes = vec![1; parts.len() - width + 1];
        kernels.hash_runs(&parts, &mut hashes);
        let expected = parts.windows(width).map(|run| crate::base::hash::of_sequence(run.iter().copied()));
        assert!(hashes.into_iter().eq(expected), "{kernels}");
    });
}

#[test]
fn differing_bits_are_counted_exactly() {
    for_each_case(|kernels, rng| {
        let (a, b): (Vec<u64>, Vec<u64>) =
            (0..rng.random_range(1..40)).map(|_| rng.random::<(u64, u64)>()).unzip();
        let differing: u32 = a.iter().zip(&b).map(|(a, b)| (a ^ b).count_ones()).sum();
        let verdicts = [differing - 1, differing].map(|most| kernels.differ_in_at_most(most, &a, &b));
        assert_eq!(verdicts, [false, true], "{kernels}");
    });
}

#[test]
fn every_posting_of_a_list_is_bounded_once_wherever_the_list_begins_and_ends() {
    let postings: Vec<_> = (0..64).map(|slot| SetPosting::new(slot, [7].into_iter())).collect();
    for kernels in Kernels::available() {
        for (start, end) in (0..20).flat_map(|start| (start..60).map(move |end| (start, end))) {
            let mut passed = Vec::new();
            kernels.sift_sets(&postings[start..end], &SetFilter::new([7].into_iter(), 0.0), &mut passed);
            assert!(passed.into_iter().map(|entry| entry as u32 as usize).eq(start..end), "{kernels}");
        }
    }
}
