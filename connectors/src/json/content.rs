//! The JSON forms of vectors and sets.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use streamlsh_core::record::{Content, Term};
use streamlsh_core::{Invalid, invalid};

use super::object::Value;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// An array of numbers, or base64 of little-endian f32.
pub(super) fn dense(value: Value<'_>) -> Result<Content, Invalid> {
    if !value.is_string() {
        return Content::dense(value.parse("an array of numbers, or base64")?);
    }
    let bytes =
        BASE64.decode(value.string()?.as_bytes()).map_err(|error| invalid!("not valid base64: {error}"))?;
    match bytes.as_chunks::<4>() {
        (floats, []) => Content::dense(floats.iter().copied().map(f32::from_le_bytes).collect()),
        _ => Err(invalid!("{} bytes of base64 are not a whole number of 32-bit floats", bytes.len())),
    }
}

/// An object of weights by term, or of the arrays `indices` and `values`.
pub(super) fn sparse(value: Value<'_>) -> Result<Content, Invalid> {
    let object = value.object()?;
    let Some(indices) = object.get("indices").filter(|indices| indices.is_array()) else {
        let weights = object.members().map(|(term, weight)| Ok((Term::new(term), weight.parse("a number")?)));
        return Content::sparse(weights.collect::<Result<_, _>>()?);
    };
    let terms = terms(indices)?;
    let values = object.get("values").ok_or_else(|| invalid!("there are `indices` but no `values`"))?;
    let values: Vec<f32> = values.parse("an array of numbers")?;
    if terms.len() != values.len() {
        return Err(invalid!("there are {} indices but {} values", terms.len(), values.len()));
    }
    Content::sparse(terms.into_iter().zip(values).collect())
}

/// An array of strings or integers.
pub(super) fn set(value: Value<'_>) -> Result<Content, Invalid> {
    Content::set(terms(value)?)
}

pub(super) fn terms(value: Value<'_>) -> Result<Vec<Term>, Invalid> {
    let members: Vec<Value<'_>> = value.parse("an array of strings or integers")?;
    members.into_iter().map(|member| Ok(Term::new(&member.name()?))).collect()
}
