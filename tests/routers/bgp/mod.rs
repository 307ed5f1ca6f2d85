//! BGP, judged by what other implementations show and by where packets go.

mod star;

mod borders;
mod customers;
mod inter_as;
mod ipv6;
mod malformed;
mod overlaps;
mod policy;
mod reflection;
pub(crate) mod restart;
mod selection;
mod sessions;
mod shapes;
