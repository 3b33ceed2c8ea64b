//! Describes a struct that the kernel path's C shares, for the test that compares the two.

/// Pairs of a C expression and the value that it must have.
pub(crate) type CFacts = Vec<(String, usize)>;

/// The size of a struct and the offset of each field. A field that C names otherwise has that name
/// after it. Leaving a field out fails to compile.
macro_rules! c_layout {
    ($rust:ident = $c:literal { $($field:ident $(= $c_field:literal)?),* $(,)? }) => {{
        let _ = |$rust { $($field: _),* }: &$rust| ();
        vec![
            (format!("sizeof(struct {})", $c), size_of::<$rust>()),
            $((
                format!("__builtin_offsetof(struct {}, {})", $c, [$($c_field,)? stringify!($field)][0]),
                std::mem::offset_of!($rust, $field),
            )),*
        ]
    }};
}
pub(crate) use c_layout;
