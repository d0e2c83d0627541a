use std::{
    marker::PhantomData,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_sink::Sink;

use super::{Drain, Feed, queue};
use crate::{
    error::{Error, Result},
    pcm::Audio,
    ring::Waiter,
};

/// A [`Feed`] as a `futures::Sink` of one kind of [`Audio`].
///
/// It is ready while the feed has room, and then takes an item whole. Closing it
/// [finishes](Feed::finish) the feed.
#[derive(Debug)]
pub struct FeedSink<F, A> {
    feed: F,
    waiter: Waiter,
    drain: Option<Drain>,
    items: PhantomData<fn(A)>,
}

impl<F: Feed, A> FeedSink<F, A> {
    pub(super) fn new(feed: F) -> Self {
        Self { feed, waiter: Waiter::default(), drain: None, items: PhantomData }
    }

    /// Gives the feed back.
    pub fn into_inner(self) -> F {
        self.feed
    }
}

impl<F, A> Unpin for FeedSink<F, A> {}

impl<F: Feed, A: Audio> Sink<A> for FeedSink<F, A> {
    type Error = Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let Self { feed, waiter, .. } = &mut *self;
        waiter.poll(&queue(feed).signal, cx, || queue(feed).poll_room())
    }

    fn start_send(mut self: Pin<&mut Self>, audio: A) -> Result<()> {
        self.drain = None;
        self.feed.push(audio)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let Self { feed, waiter, drain, .. } = &mut *self;
        ready!(Pin::new(drain.get_or_insert_with(|| feed.drain())).poll(cx))?;
        queue(feed).begin_finishing();
        waiter.poll(&queue(feed).signal, cx, || queue(feed).ending().map_or(Poll::Pending, Poll::Ready))
    }
}
