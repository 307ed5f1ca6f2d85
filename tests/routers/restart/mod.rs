//! Daemons that die, or are stopped, while packets flow.

mod ospf;
