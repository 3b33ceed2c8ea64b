//! Announcements, reports and their SIP transport.

mod bad_input;
mod endpoint;
mod properties;
mod quality;
mod reports;
mod samples;
mod store;
mod support;
mod tolerance;
mod tools;
mod writing;
