mod options;
mod polling;
mod responses;
mod sockets;
