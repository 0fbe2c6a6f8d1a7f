//! What a read learns from its thread or task: the user's writes, an earlier database read, and the loaders that it is
//! inside.
//!
//! A thread-local holds it. A future's scope is put there for each poll, so the blocking and the async client follow
//! each other's loaders.

use std::{cell::RefCell, future::poll_fn, mem, pin::pin, time::Instant};

use crate::{nesting::EnclosingLoads, token::Token};

thread_local! {
    static CURRENT: RefCell<Scope> =
        const { RefCell::new(Scope { token: Token::NONE, first_read: None, enclosing: EnclosingLoads::NONE }) };
}

/// What applies to the reads in a closure or a future, through any client.
///
/// ```no_run
/// # use fenceline_client::{Client, Options, Row, Scope, Token};
/// # let (cache, cookie) = (Client::new(Options::default()), Token::committed().to_string());
/// let scope = Scope::current().with_token(Token::parse(&cookie));
/// let commit = scope.run(|| cache.get_or_load("ref:1/main", || Ok(Some(Row::new("a11ce00")))))?;
/// # Ok::<(), fenceline_client::Error>(())
/// ```
///
/// A new thread or task starts with none. So a loader that reads the cache in one must pass it [`Scope::current`], or
/// those reads cannot be followed.
#[derive(Debug, Clone, Default)]
#[must_use = "a scope applies only inside `run` or `run_async`"]
pub struct Scope {
    pub(crate) token: Token,
    pub(crate) first_read: Option<Instant>,
    pub(crate) enclosing: EnclosingLoads,
}

impl Scope {
    /// The scope that the caller is in.
    pub fn current() -> Scope {
        CURRENT.try_with(|current| current.borrow().unexpired()).unwrap_or_default()
    }

    /// Reads show the token's writes, and those of any token that the scope has. They use the socket, and share no other
    /// caller's load.
    pub fn with_token(self, token: Token) -> Scope {
        Scope { token: self.token.merge(token), ..self }
    }

    /// Loaders may use what was read from the database since this time, as in a transaction that began then. Take the
    /// time before the first query. A value is not cached if its key or a dependency has changed since.
    pub fn with_earlier_read(self, at: Instant) -> Scope {
        Scope { first_read: Some(self.first_read.map_or(at, |first| first.min(at))), ..self }
    }

    /// Calls `reads` in this scope, added to the caller's. For a future, use [`Scope::run_async`].
    pub fn run<T>(&self, reads: impl FnOnce() -> T) -> T {
        self.added_to_current().enter(reads)
    }

    /// Awaits `reads` in this scope, added to the caller's.
    pub async fn run_async<T>(self, reads: impl Future<Output = T>) -> T {
        self.added_to_current().enter_async(reads).await
    }

    fn added_to_current(&self) -> Scope {
        let mut scope = Scope::current().with_token(self.token);
        scope.enclosing.include(&self.enclosing);
        self.first_read.into_iter().fold(scope, Scope::with_earlier_read)
    }

    /// Makes this the thread's scope until `call` returns or panics.
    pub(crate) fn enter<T>(&mut self, call: impl FnOnce() -> T) -> T {
        struct Entered<'a>(&'a mut Scope);
        impl Drop for Entered<'_> {
            fn drop(&mut self) {
                self.0.swap_with_current();
            }
        }
        self.swap_with_current();
        let _entered = Entered(self);
        call()
    }

    pub(crate) async fn enter_async<T>(mut self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        poll_fn(|context| self.enter(|| future.as_mut().poll(context))).await
    }

    fn swap_with_current(&mut self) {
        let _ = CURRENT.try_with(|current| mem::swap(self, &mut current.borrow_mut()));
    }

    /// Leaves out a token that has lapsed and loaders that have returned, since a scope may outlive both.
    fn unexpired(&self) -> Scope {
        Scope { token: self.token.unexpired(), first_read: self.first_read, enclosing: self.enclosing.still_open() }
    }

    /// Whether a read may take its value from the map or from another caller's load. Neither gives a receipt or is known
    /// to have a token's writes, and loaders that waited for each other would deadlock.
    #[inline]
    pub(crate) fn may_share(&self) -> bool {
        self.enclosing.is_empty() && self.token == Token::NONE
    }

    /// The same for the caller's scope, with no allocation or clock read unless it has a token or a loader.
    #[inline]
    pub(crate) fn current_may_share() -> bool {
        CURRENT.try_with(|current| current.borrow().may_share()).unwrap_or(true) || Scope::current().may_share()
    }

    pub(crate) fn is_nested(&self) -> bool {
        !self.enclosing.is_empty()
    }

    /// The options of `FL.GET`.
    pub(crate) fn read_options(&self) -> Vec<String> {
        let mut options = self.token.options();
        options.extend(self.is_nested().then(|| "RECEIPT".to_owned()));
        options
    }
}
