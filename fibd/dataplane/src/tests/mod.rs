//! The pipeline in memory, on a virtual clock.

mod bfd;
mod bridges;
mod captures;
mod control;
mod echo;
mod filters;
mod formats;
mod host_stack;
mod hostile;
mod isolation;
mod labels;
mod large_frames;
mod local;
mod machine;
mod multicast;
mod neighbors;
mod packets;
mod qos;
mod router;
mod routing;
mod taps;
mod tunnels;
mod vlans;
