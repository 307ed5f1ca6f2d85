//! Routers on a virtual clock, and the wire formats.

mod adjacency;
mod areas;
mod authentication;
mod captures;
mod changes;
mod dialect;
mod discards;
mod externals;
mod helper;
mod isolation;
mod ldp_sync;
mod links;
mod lsas;
mod network;
mod random;
mod random_areas;
mod restart;
mod show;
mod vpn;
mod wire;
