//! Designs, compiled and run: what the verifier says of them is what their packets do.

mod compiled;

mod command;
mod figures;
mod frr;
mod protocols;
mod random;
