//! The filter on real interfaces, in network namespaces of the test's own.

mod choice;
mod interfaces;
mod linger;
mod merged;
mod network;
mod other_programs;
mod refusals;
mod steering;
mod takeover;
mod tcx;
