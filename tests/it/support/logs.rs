use std::{
    cell::RefCell,
    io,
    sync::{Arc, Mutex, Once},
};

thread_local!(static SINK: RefCell<Option<Logs>> = const { RefCell::new(None) });

/// Collects this thread's log lines.
#[derive(Clone, Default)]
pub struct Logs(Arc<Mutex<Vec<u8>>>);

impl Logs {
    pub fn capture() -> Self {
        // One global subscriber: scoped ones race with other tests over tracing's callsite cache.
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            let writer = || SINK.with_borrow(Clone::clone).unwrap_or_default();
            tracing_subscriber::fmt()
                .with_env_filter("tower_quota=debug")
                .with_ansi(false)
                .with_writer(writer)
                .init();
        });
        let logs = Self::default();
        SINK.set(Some(logs.clone()));
        logs
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.0.lock().unwrap().clone()).unwrap()
    }

    pub fn count(&self, needle: &str) -> usize {
        self.text().lines().filter(|line| line.contains(needle)).count()
    }
}

impl io::Write for Logs {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
