//! Networks of speakers on a virtual clock.

mod bfd;
mod borders;
mod changes;
mod config;
mod constraint;
mod decision;
mod labels;
mod model;
mod network;
mod overlaps;
mod policy;
mod puppet;
mod reflection;
mod restart;
mod sessions;
mod shapes;
mod show;
mod sites;
mod unicast;
mod vpn;
