//! A gateway from LTE MBMS and 5G MBS multicast to Mission Critical conversations.

/// Declares modules that are private except to this repository's tests and benchmarks.
macro_rules! internal_modules {
    ($($name:ident),* $(,)?) => {$(
        #[cfg(feature = "internals")]
        #[doc(hidden)]
        #[allow(missing_docs)]
        pub mod $name;
        #[cfg(not(feature = "internals"))]
        mod $name;
    )*};
}

internal_modules!(rohc, srtp, wire);
