//! Daemons that die, or are stopped, while packets flow.

mod backbone;
mod ospf;
mod ports;
mod supervisor;
