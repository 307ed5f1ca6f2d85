//! Whole routers in labs, driven through the `weft` executable as a user would drive them.
//!
//! A test that needs another program is ignored by `cargo test`. `tests/run` runs them all, and
//! knows each module's needs.

mod harness;

mod audit;
mod baseline;
mod bfd;
mod bgp;
mod broken_path;
mod chaos;
mod demo;
mod enforcement;
mod forwarding;
mod frr_commands;
mod frr_labs;
mod isolation;
mod l2vpn;
mod labs;
mod ldp;
mod ldp_sync;
mod links;
mod linux_router;
mod operating;
mod order;
mod ospf;
mod overlay_page;
mod overlays;
mod packaging;
mod peers;
mod production;
mod restart;
mod rip;
mod saved_files;
mod sites;
mod tutorial;
mod vlans;
mod vpn;
