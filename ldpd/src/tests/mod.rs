//! Routers on a virtual clock, among themselves and against a scripted peer; and the wire format.

mod captures;
mod changes;
mod discovery;
mod dual_stack;
mod filters;
mod labels;
mod modes;
mod network;
mod node;
mod paths;
mod pseudowires;
mod puppet;
mod restart;
mod sessions;
mod show;
mod targeted;
mod wire;
