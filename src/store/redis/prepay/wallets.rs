//! One wallet for each store name, so that a reset through any store of that name reaches it.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::RwLock;

use super::wallet::Wallet;
use crate::store::redis::{dispatch::Dispatcher, script::format::Names};

/// A wallet lives as long as a store that prepays holds it.
#[derive(Default)]
pub(in crate::store::redis) struct Wallets(RwLock<HashMap<String, Weak<Wallet>>>);

impl Wallets {
    pub(in crate::store::redis) fn open(
        &self,
        store: &str,
        names: &Names,
        dispatcher: &Arc<Dispatcher>,
    ) -> Arc<Wallet> {
        let mut wallets = self.0.write();
        if let Some(wallet) = wallets.get(store).and_then(Weak::upgrade) {
            return wallet;
        }
        wallets.retain(|_, wallet| wallet.strong_count() > 0);
        let wallet = Arc::new(Wallet::new(names.clone(), dispatcher.clone()));
        wallets.insert(store.to_owned(), Arc::downgrade(&wallet));
        wallet
    }

    pub(in crate::store::redis) fn find(&self, store: &str) -> Option<Arc<Wallet>> {
        self.0.read().get(store)?.upgrade()
    }

    pub(in crate::store::redis) fn close_all(&self) {
        for wallet in self.0.read().values().filter_map(Weak::upgrade) {
            wallet.close();
        }
    }
}
