//! A macro that defines constants, enums and structs in Rust, and prints them as C.

/// Defines the items, and a function `c_definitions` that returns them as C.
///
/// A struct is `#[repr(C)]`, and does not compile if it needs padding. Its fields may use two
/// additions to Rust's syntax:
/// - `a | b: u32` is the field `a` in Rust, and a union of `a` and `b` in C.
/// - `a: u32 => A | B` also defines `A` and `B` as the field's offset in 32-bit words.
macro_rules! shared_with_c {
    ($(
        $(#[$meta:meta])* pub $keyword:ident $name:ident
        $(: $type:ty = $value:expr;)? $({ $($body:tt)* })?
    )*) => {
        $(shared_with_c!(@rust $(#[$meta])* $keyword $name $(: $type = $value)? $($($body)*)?);)*

        pub(crate) fn c_definitions() -> String {
            use $crate::codegen::{CType, snake_case};
            [$(shared_with_c!(@c $keyword $name $(: $type)? $($($body)*)?)),*].concat()
        }
    };

    (@rust $(#[$meta:meta])* const $name:ident: $type:ty = $value:expr) => {
        $(#[$meta])*
        pub const $name: $type = $value;
    };
    // A hexadecimal literal is an `int` if it fits one, and otherwise unsigned.
    (@c const $name:ident: $type:ty) => {{
        let suffix = if stringify!($type) == "u64" { "ULL" } else { "" };
        format!("#define {} {:#x}{suffix}\n", stringify!($name), $name)
    }};

    (@rust $(#[$meta:meta])* enum $name:ident $($(#[$doc:meta])* $variant:ident,)*) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$doc])* $variant,)* }

        impl $name {
            /// Every variant, indexed by its number.
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }
    };
    (@c enum $name:ident $($body:tt)*) => {{
        let name = snake_case(stringify!($name));
        let variant = |variant| format!("{name}_{}", snake_case(&format!("{variant:?}")));
        let variants: Vec<_> = $name::ALL.iter().map(variant).collect();
        format!("enum {name} {{ {} }};\n", variants.join(", ").to_uppercase())
    }};

    (@rust $(#[$meta:meta])* struct $name:ident $(
        $(#[$doc:meta])* $field:ident $(| $alias:ident)*: $type:ty $(=> $($offset:ident)|+)?,
    )*) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(C)]
        pub struct $name { $($(#[$doc])* pub $field: $type,)* }

        $($($(pub const $offset: u32 = std::mem::offset_of!($name, $field) as u32 / 4;)+)?)*

        impl $crate::codegen::CType for $name {
            fn declare(field: &str) -> String {
                format!("struct {} {field};", $crate::codegen::snake_case(stringify!($name)))
            }
        }
    };
    (@c struct $name:ident $(
        $(#[$doc:meta])* $($field:ident)|+: $type:ty $(=> $($offset:ident)|+)?,
    )*) => {{
        let fields = [$(<$type>::declare_all(&[$(stringify!($field)),+])),*].join("\n    ");
        format!("struct {} {{\n    {fields}\n}};\n", snake_case(stringify!($name)))
    }};
}
pub(crate) use shared_with_c;

/// A type that the field of a shared struct may have.
pub trait CType {
    /// Returns the C declaration of a field of this type.
    fn declare(field: &str) -> String;

    /// Returns the declaration of one field, or of a union of several.
    fn declare_all(fields: &[&str]) -> String {
        let members: String = fields.iter().map(|field| Self::declare(field)).collect();
        match fields {
            [_] => members,
            _ => format!("union {{ {members} }};"),
        }
    }
}

macro_rules! integer_types {
    ($($type:ty),*) => {$(
        impl CType for $type {
            fn declare(field: &str) -> String {
                format!("__{} {field};", stringify!($type))
            }
        }
    )*};
}
integer_types!(u8, u16, u32, u64);

impl<T: CType, const N: usize> CType for [T; N] {
    fn declare(field: &str) -> String {
        T::declare(&format!("{field}[{N}]"))
    }
}

pub fn snake_case(camel_case: &str) -> String {
    let letters = camel_case.char_indices().flat_map(|(at, letter)| {
        let separator = (at > 0 && letter.is_uppercase()).then_some('_');
        separator.into_iter().chain(letter.to_lowercase())
    });
    letters.collect()
}
