//! Deletes all the keys of a store.

use redis::RedisError;

use super::failure::Failure;
use crate::store::{
    StoreError, StoreErrorKind,
    redis::transport::{Cause, Connection},
};

/// Goes through each server's keys a page at a time.
pub(super) async fn delete_matching(
    connections: Vec<Connection>,
    pattern: &str,
    behind_proxy: bool,
) -> Result<(), StoreError> {
    for mut connection in connections {
        let mut cursor = "0".to_owned();
        loop {
            let page = connection.scan(pattern, &cursor).await;
            let (next, keys) = page.map_err(|error| scan_failed(&error, behind_proxy))?;
            connection.unlink(&keys).await.map_err(|error| Failure::of_call(&error).error)?;
            if next == "0" {
                break;
            }
            cursor = next;
        }
    }
    Ok(())
}

fn scan_failed(error: &RedisError, behind_proxy: bool) -> StoreError {
    if !behind_proxy || Cause::of(error) == Cause::Absent {
        return Failure::of_call(error).error;
    }
    StoreError::new(
        StoreErrorKind::Unsupported,
        format!(
            "`clear` needs SCAN, which this sharded Redis does not offer ({error}): \
             `reset` keys one by one, or give the store a new name"
        ),
    )
}
