//! Files and plans alone; and a controller with its agents, over TLS on loopback, whose daemons only
//! check the config that they are given.

mod deployment;
mod failures;
mod files;
mod names;
mod samples;
mod search;
mod site;
mod stores;
mod trust;
mod web;
