//! Tunnels, encryption, filters and guaranteed bandwidth, on real packets.

mod network;
mod wire;

mod capture;
mod encryption;
mod filters;
mod linux;
mod machine;
mod protocols;
mod qos;
mod tunnels;
mod vpn_id;
