//! Guesses whether a tunnel's client is waiting for an answer, from who spoke last.
//!
//! TLS 1.3 spoils that guess: the origin sends session tickets just after the client's first
//! request, long before a slow answer. They are encrypted, but the lengths of their records are not.

use std::time::Duration;

use tokio::time::Instant;

const TLS_HANDSHAKE: u8 = 22;
const TLS_DATA: u8 = 23;
const TLS_HEADER_BYTES: usize = 5;
/// The client's hello, the origin's, the client's first request, and then the tickets.
const TICKET_TURN: u8 = 4;
const MAX_TICKET_BYTES: usize = 600;
/// What looks like tickets may be a short answer, so such a tunnel is idle in the end.
const TICKET_PATIENCE: u32 = 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Client,
    Origin,
}

pub(super) struct Conversation {
    last_heard: Instant,
    speaker: Option<Side>,
    /// How often the speaker has changed.
    turn: u8,
    is_tls: bool,
    /// While the origin's turn has been nothing but short records of one length: that length.
    ticket_length: Option<usize>,
}

impl Conversation {
    pub(super) fn new() -> Self {
        Self {
            last_heard: Instant::now(),
            speaker: None,
            turn: 0,
            is_tls: false,
            ticket_length: None,
        }
    }

    pub(super) fn hear(&mut self, side: Side, bytes: &[u8]) {
        let Some(&first_byte) = bytes.first() else { return };
        self.last_heard = Instant::now();
        if self.speaker.is_none() {
            self.is_tls = side == Side::Client && first_byte == TLS_HANDSHAKE;
        }
        if self.speaker.replace(side) != Some(side) {
            self.turn = self.turn.saturating_add(1);
            let may_be_tickets = self.is_tls && self.turn == TICKET_TURN;
            self.ticket_length = record_length(bytes).filter(|_| may_be_tickets);
        }
        self.ticket_length.take_if(|&mut length| !are_tickets(bytes, length));
    }

    /// How long it has been idle. Zero while the client seems to wait for an answer.
    pub(super) fn idle_time(&self) -> Duration {
        if self.speaker == Some(Side::Client) {
            Duration::ZERO
        } else if self.ticket_length.is_some() {
            self.last_heard.elapsed() / TICKET_PATIENCE
        } else {
            self.last_heard.elapsed()
        }
    }
}

/// With its header.
fn record_length(bytes: &[u8]) -> Option<usize> {
    let &[TLS_DATA, _, _, high, low] = bytes.first_chunk()? else { return None };
    Some(TLS_HEADER_BYTES + usize::from(u16::from_be_bytes([high, low])))
}

fn are_tickets(bytes: &[u8], length: usize) -> bool {
    length <= MAX_TICKET_BYTES
        && bytes
            .chunks(length)
            .all(|record| record_length(record) == Some(record.len()) && record.len() == length)
}
