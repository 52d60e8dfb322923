//! What replication does by the clock.

use std::sync::Arc;
use std::time::Duration;

use crate::order::Order;

const TICK_MS: u64 = 100;

pub(super) fn run(order: &Arc<Order>) {
    let mut ledger = order.server.ledger();
    while !order.server.is_stopping() {
        ledger.review();
        let rest_ms = ledger.next_deadline_ms().saturating_sub(ledger.now_ms).min(TICK_MS);
        ledger.await_news(Duration::from_millis(rest_ms));
    }
}
