pub use crate::http::openapi;

macro_rules! open {
    ($($name:ident),*) => {$(
        pub mod $name {
            pub use crate::$name::*;
        }
    )*};
}

open!(
    capture, control, decap, forward, model, net, replay, rohc, signalling, simulate, sip, srtp,
    wire
);
