mod options;
mod polling;
mod queue;
mod responses;
mod sockets;
