//! What a process holds while it is idle.

use std::{fs, time::Duration};

use anyhow::Result;
use tower_quota_benches::servers::number_after;

use crate::clients::ask;

#[derive(Debug)]
pub struct Resources {
    pub descriptors: usize,
    pub tasks: usize,
    pub resident_kb: usize,
}

impl Resources {
    /// Takes each process's id and the port of its `/metrics`.
    pub async fn once_quiet(processes: &[(u32, u16)]) -> Result<Vec<Self>> {
        tokio::time::sleep(Duration::from_millis(2_500)).await;
        let mut all = Vec::new();
        for (id, port) in processes {
            let descriptors = fs::read_dir(format!("/proc/{id}/fd"))?.count();
            let resident_kb =
                number_after(&fs::read_to_string(format!("/proc/{id}/status"))?, "VmRSS:")?
                    as usize;
            let metrics = ask(*port, "GET /metrics").await?.1.replace("\ntower_quota_proxy_", "\n");
            all.push(Self {
                descriptors,
                resident_kb,
                tasks: number_after(&metrics, "\ntasks")? as usize,
            });
        }
        Ok(all)
    }
}
