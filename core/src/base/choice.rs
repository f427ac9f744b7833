//! Enums whose variants users choose by name. A macro derives the parser, the `Display` text and the help
//! from one list of variants.

use std::str::FromStr;

use super::time::Span;
use crate::{Invalid, invalid};

/// An enum that is parsed from text. [`crate::named_enum`] and [`crate::choice_enum`] implement this trait.
#[doc(hidden)]
pub trait Choice: FromStr<Err = Invalid> {
    /// The syntax of each variant, as in `none` or `window:D`.
    const SYNTAX: &[&str];

    /// The error for a text that names no variant.
    fn unknown() -> Invalid {
        invalid!("expected one of: {}", Self::SYNTAX.join(", "))
    }
}

/// The type of a variant's parameter, which follows the colon, as `7d` does in `window:7d`.
#[doc(hidden)]
pub trait Parameter: FromStr {
    /// Describes a valid value, to complete the message "D must be ...".
    const EXPECTED: &str;

    /// Parses the parameter in `text`, such as `window:7d`. The variant's `syntax` is for the error message.
    fn read(text: &str, syntax: &str) -> Result<Self, Invalid> {
        text[name_of(text).len()..][1..].parse().map_err(|_| {
            invalid!("in {syntax}, {} must be {}", &syntax[name_of(syntax).len() + 1..], Self::EXPECTED)
        })
    }
}

impl Parameter for f64 {
    const EXPECTED: &str = "a number";
}

impl Parameter for u8 {
    const EXPECTED: &str = "a whole number below 256";
}

impl Parameter for u32 {
    const EXPECTED: &str = "a whole number below 2^32";
}

impl Parameter for Span {
    const EXPECTED: &str = "a duration such as 90s, 10m, 12h or 50d";
}

/// The name of the variant in `text`: the part before any colon.
pub fn name_of(text: &str) -> &str {
    text.split_once(':').map_or(text, |(name, _)| name)
}

/// Implements [`Choice`], `FromStr` and `Display`.
#[macro_export]
macro_rules! spellings {
    ($name:ident { $($variant:ident $(($value:ident: $type:ty))? = $syntax:literal,)+ }) => {
        impl $crate::base::choice::Choice for $name {
            const SYNTAX: &[&str] = &[$($syntax),+];
        }

        impl std::str::FromStr for $name {
            type Err = $crate::Invalid;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                use $crate::base::choice::name_of;
                $(if name_of(text) == name_of($syntax) && text.contains(':') == $syntax.contains(':') {
                    return Ok(Self::$variant $((<$type as $crate::base::choice::Parameter>::read(text, $syntax)?))?);
                })+
                Err(<Self as $crate::base::choice::Choice>::unknown())
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self {
                    $(Self::$variant $(($value))? => {
                        f.write_str($crate::base::choice::name_of($syntax))?;
                        $(write!(f, ":{}", $value)?;)?
                    })+
                }
                Ok(())
            }
        }
    };
}

/// Defines an enum whose variants are plain names, without parameters.
#[macro_export]
macro_rules! named_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$doc])* #[doc = concat!("(`", $text, "`)")] #[serde(rename = $text)] $variant,)+
        }

        $crate::spellings!($name { $($variant = $text,)+ });
    };
}

/// Defines an enum whose variants may each take a parameter, as in `window:7d`.
///
/// Checkpoints store variants by name, so a new variant may go anywhere in the list, but none may be renamed.
#[macro_export]
macro_rules! choice_enum {
    ($(#[$meta:meta])* $name:ident {
        $($(#[$doc:meta])* $variant:ident $(($value:ident: $type:ty))? = $syntax:literal,)+
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$doc])* #[doc = concat!("(`", $syntax, "`)")] $variant $(($type))?,)+
        }

        $crate::spellings!($name { $($variant $(($value: $type))? = $syntax,)+ });
    };
}
