//! Where a room leaves things for one member. Posting never waits, so no member can hold up another.

use std::sync::{Mutex, MutexGuard};

use atomic_waker::AtomicWaker;

use super::refusal::{Reason, Refusal};
use crate::{
    protocol::{Item, Message, Outbox},
    ring::lock,
};

#[derive(Default)]
pub(super) struct Mail {
    pub outbox: Outbox,
    /// The member is to be sent what is queued, and then cut off.
    pub dismissal: Option<Refusal>,
}

#[derive(Default)]
pub(super) struct Mailbox {
    mail: Mutex<Mail>,
    pub waker: AtomicWaker,
}

impl Mailbox {
    pub fn open(&self) -> MutexGuard<'_, Mail> {
        lock(&self.mail)
    }

    pub fn post(&self, item: Item) {
        let mut mail = self.open();
        if mail.dismissal.is_none() && !mail.outbox.push(item) {
            let dismissal =
                Reason::Stalled.because("too much was queued for this client, which is not reading");
            *mail = Mail { outbox: Outbox::default(), dismissal: Some(dismissal) };
        }
        drop(mail);
        self.waker.wake();
    }

    pub fn say(&self, message: &Message) {
        self.post(Item::text(message));
    }

    pub fn dismiss(&self, refusal: Refusal) {
        self.open().dismissal.get_or_insert(refusal);
        self.waker.wake();
    }
}
