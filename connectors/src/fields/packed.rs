//! Dense vectors that are packed: as raw bytes, as base64, or as bits.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::{self, DecodePaddingMode, GeneralPurposeConfig};
use streamlsh_core::base::bounds::{self, MAX_DIMENSION};
use streamlsh_core::{Invalid, invalid};

streamlsh_core::named_enum! {
    /// What the raw bytes or the base64 of a vector hold. Numbers are little-endian.
    VectorType {
        /// 16-bit floats.
        F16 = "f16",
        /// 32-bit floats.
        F32 = "f32",
        /// 64-bit floats.
        F64 = "f64",
        /// Signed bytes.
        I8 = "i8",
        /// Eight components in each byte, or in each integer of a list. A set bit is 1, and any other -1.
        Bits = "bits",
    }
}

const ANY_PADDING: GeneralPurposeConfig =
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static BASE64: LazyLock<engine::Simd> = LazyLock::new(|| engine::Simd::standard(ANY_PADDING));
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
static BASE64: LazyLock<engine::GeneralPurpose> =
    LazyLock::new(|| engine::GeneralPurpose::new(&base64::alphabet::STANDARD, ANY_PADDING));

/// Reads base64, or a string of 0 and 1 with a component for each digit.
pub(super) fn of_text(text: &str, vector_type: Option<VectorType>) -> Result<Vec<f32>, Invalid> {
    if text.len() >= 8 && text.bytes().all(|digit| matches!(digit, b'0' | b'1')) {
        return check_length(text.len()).map(|()| text.bytes().map(|digit| sign(digit == b'1')).collect());
    }
    // MIME and the `base64` command break the text into lines.
    let bytes = BASE64.decode(text).or_else(|_| BASE64.decode(text.replace(['\r', '\n'], "")));
    of_bytes(
        &bytes.map_err(|error| invalid!(Value: "neither numbers nor valid base64: {error}"))?,
        vector_type,
    )
}

/// Without a `vector_type`, the bytes must look like `f32`.
pub(super) fn of_bytes(bytes: &[u8], vector_type: Option<VectorType>) -> Result<Vec<f32>, Invalid> {
    match vector_type {
        None if !look_like_f32(bytes) => Err(invalid!(Value:
            "its bytes do not look like 32-bit floats; say what they are with --vector-type f16, f32, f64, i8 or bits"
        )),
        None | Some(VectorType::F32) => numbers(bytes, f32::from_le_bytes),
        Some(VectorType::F16) => numbers(bytes, |bytes| half::f16::from_le_bytes(bytes).to_f32()),
        Some(VectorType::F64) => numbers(bytes, |bytes| f64::from_le_bytes(bytes) as f32),
        Some(VectorType::I8) => numbers(bytes, |bytes| i8::from_le_bytes(bytes).into()),
        Some(VectorType::Bits) => bits(bytes.iter().copied()),
    }
}

/// Under [`VectorType::Bits`], unpacks `components` that are all bits or all bytes. Any others stay as they are, so
/// that floats can be asked of bits.
pub(super) fn of_numbers(components: Vec<f32>, vector_type: Option<VectorType>) -> Result<Vec<f32>, Invalid> {
    let are_within = |least, most| {
        components.iter().all(|number| number.fract() == 0.0 && (least..=most).contains(number))
    };
    match vector_type {
        Some(VectorType::Bits) if are_within(0.0, 1.0) => {
            Ok(components.iter().map(|&bit| sign(bit == 1.0)).collect())
        }
        Some(VectorType::Bits) if are_within(-128.0, 255.0) => {
            bits(components.iter().map(|&byte| byte as i16 as u8))
        }
        _ => Ok(components),
    }
}

fn check_length(components: usize) -> Result<(), Invalid> {
    if components > MAX_DIMENSION { Err(bounds::exceeded(MAX_DIMENSION, "components")) } else { Ok(()) }
}

fn numbers<const N: usize>(bytes: &[u8], read: impl Fn([u8; N]) -> f32) -> Result<Vec<f32>, Invalid> {
    let (numbers, rest) = bytes.as_chunks();
    check_length(numbers.len())?;
    if !rest.is_empty() {
        return Err(invalid!(Value:
            "{} bytes are not a whole number of {}-bit floats; see --vector-type",
            bytes.len(),
            8 * N
        ));
    }
    Ok(numbers.iter().copied().map(read).collect())
}

/// Bits become signs, so that a cosine depends only on how many of them differ.
fn sign(bit: bool) -> f32 {
    if bit { 1.0 } else { -1.0 }
}

/// The highest bit of each byte comes first, as in `np.packbits`.
fn bits(bytes: impl ExactSizeIterator<Item = u8>) -> Result<Vec<f32>, Invalid> {
    check_length(8 * bytes.len())?;
    Ok(bytes.flat_map(|byte| (0..8).map(move |bit| sign(byte << bit >= 0x80))).collect())
}

/// Judges by the exponents of the first few floats that are not zero.
///
/// Those of a real vector lie close together: a Gaussian's are 1.3 from their mean on average. Those that `f16`
/// gives are scattered by 10, and those of bytes or bits by 30 or more. Real vectors can be scattered by 10 too, but
/// then the lower half of each float is noise, while in `f16` it is a number like the upper half. In `f64`, every
/// other exponent is nearly constant, and the rest are noise.
fn look_like_f32(bytes: &[u8]) -> bool {
    const INSPECTED: usize = 32;
    const LEAST_JUDGED: usize = 4;
    let words = &bytes.as_chunks().0[..INSPECTED.min(bytes.len() / 4)];
    let every = |step, first| {
        let words = words.iter().skip(first).step_by(step).map(|&word| u32::from_le_bytes(word));
        words.filter(|word| word << 1 != 0)
    };
    let exponents = |step, first| every(step, first).map(|word| word >> 23 & 0xff);
    let is_f64 = every(2, 1).count() >= LEAST_JUDGED
        && scatter(exponents(2, 1)) < 1.0
        && scatter(exponents(2, 0)) > 8.0;
    let lower_halves = || every(1, 0).filter(|word| word & 0x7fff != 0).map(|word| word >> 10 & 0x1f);
    match scatter(exponents(1, 0)) {
        _ if every(1, 0).count() < LEAST_JUDGED => true,
        _ if is_f64 => false,
        ..3.0 => true,
        ..24.0 => lower_halves().count() < LEAST_JUDGED || scatter(lower_halves()) >= 3.0,
        _ => false,
    }
}

/// The mean distance of `numbers` from their mean.
fn scatter(numbers: impl Iterator<Item = u32> + Clone) -> f32 {
    let count = numbers.clone().count().max(1) as f32;
    let mean = numbers.clone().sum::<u32>() as f32 / count;
    numbers.map(|number| (number as f32 - mean).abs()).sum::<f32>() / count
}

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_64;

    use super::*;

    /// A sum of uniform draws, which is nearly Gaussian.
    fn gaussian(seed: u64) -> Vec<f32> {
        let draw = |index: u64| xxh3_64(&(seed << 20 | index).to_le_bytes()).to_le_bytes();
        (0..64)
            .map(|index| draw(index).iter().map(|&byte| f32::from(byte) - 127.47).sum::<f32>() / 209.0)
            .collect()
    }

    #[test]
    fn only_f32_looks_like_it_at_any_scale() {
        let f32s = |numbers: &[f32]| numbers.iter().flat_map(|x| x.to_le_bytes()).collect::<Vec<_>>();
        for seed in 0..500 {
            let vector = gaussian(seed);
            let mapped = |map: fn(f32) -> f32| f32s(&vector.iter().copied().map(map).collect::<Vec<_>>());
            let real: [fn(f32) -> f32; 6] = [
                |x| x,
                |x| x * 1e-9,
                |x| x.max(0.0),
                |x| (x * 40.0).round(),
                |x| (5.0 * x).exp(),
                f32::signum,
            ];
            assert!(real.into_iter().all(|map| look_like_f32(&mapped(map))), "{seed}");
            let others: [Vec<u8>; 5] = [
                vector.iter().flat_map(|&x| f64::from(x).to_le_bytes()).collect(),
                vector.iter().flat_map(|&x| half::f16::from_f32(x / 20.0).to_le_bytes()).collect(),
                vector.iter().flat_map(|&x| (f64::from(x) / 3.0).to_le_bytes()).collect(),
                vector.iter().map(|&x| (x * 40.0) as i8 as u8).collect(),
                (0..8).flat_map(|index| xxh3_64(&[index, seed as u8]).to_le_bytes()).collect(),
            ];
            assert_eq!(others.map(|bytes| look_like_f32(&bytes)), [false; 5], "{seed}");
        }
    }

    #[test]
    fn each_type_is_read() {
        let read = |bytes: &[u8], name: &str| of_bytes(bytes, name.parse().ok()).unwrap();
        assert_eq!(read(&[0, 0x38, 0, 0xc0], "f16"), [0.5, -2.0]);
        assert_eq!(read(&(-0.25_f64).to_le_bytes(), "f64"), [-0.25]);
        assert_eq!(read(&[0xfe, 3], "i8"), [-2.0, 3.0]);
        let signs = [1.0_f32, -1.0, 1.0, -1.0, -1.0, -1.0, -1.0, 1.0];
        assert_eq!(read(&[0b1010_0001], "bits"), signs);
        assert_eq!(of_text("10100001", None).unwrap(), signs);
        for numbers in [vec![161.0], vec![-95.0], signs.map(|sign| sign.max(0.0)).to_vec()] {
            assert_eq!(of_numbers(numbers, Some(VectorType::Bits)).unwrap(), signs);
        }
    }
}
