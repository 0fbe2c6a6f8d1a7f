//! What a client needs in order to be a guest in a process that forks and handles signals.
//!
//! # Invariants
//!
//! 1. A child never uses or drops what its parent made: its locks may be held, and its threads are gone. `PerProcess`
//!    makes a new value there.
//! 2. A child has neither the parent's connection nor its map, so it cannot keep a retired map's memory in use. A fork
//!    waits for `OPEN`, which is held from when either is made until a child can no longer inherit it.
#![expect(unsafe_code)]

use std::{
    cell::Cell,
    io,
    marker::PhantomData,
    mem::{ManuallyDrop, MaybeUninit},
    os::{
        fd::{AsRawFd, RawFd},
        unix::net::UnixStream,
    },
    ptr,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{
            AtomicBool, AtomicPtr, AtomicU64,
            Ordering::{AcqRel, Acquire, Relaxed, Release},
        },
    },
    thread,
};

use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

#[cfg(target_os = "linux")]
const SOCKET_FLAGS: SocketFlags = SocketFlags::CLOEXEC;
#[cfg(not(target_os = "linux"))]
const SOCKET_FLAGS: SocketFlags = SocketFlags::empty();

/// One more in a child than in its parent.
static GENERATION: AtomicU64 = AtomicU64::new(0);
/// The descriptor of every `Socket` of this process.
static OPEN: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

thread_local! {
    /// The lock on `OPEN`, while this thread forks. Registering a destructor then could deadlock, so it has none.
    static HELD: Cell<Option<ManuallyDrop<MutexGuard<'static, Vec<RawFd>>>>> = const { Cell::new(None) };
}

/// No lock of a client guards anything that a panic could leave half done.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    HELD.set(HELD.take().or_else(|| Some(ManuallyDrop::new(lock(&OPEN)))));
}

extern "C" fn after_fork_in_parent() {
    drop(HELD.take().map(ManuallyDrop::into_inner));
}

extern "C" fn after_fork_in_child() {
    if let Some(mut open) = HELD.take().map(ManuallyDrop::into_inner) {
        GENERATION.fetch_add(1, Relaxed);
        // SAFETY: their owners belong to the parent's generation, so they are never used or dropped here.
        open.drain(..).for_each(|descriptor| _ = unsafe { libc::close(descriptor) });
    }
}

/// Returns whether the handlers are in place. Threads that race here register them twice, which they allow for. A
/// `Once` would hang in a child that was forked while it ran.
fn watch_forks() -> bool {
    static IS_WATCHING: AtomicBool = AtomicBool::new(false);
    // SAFETY: in a child, the handlers only close descriptors and release a lock that their thread holds.
    let register =
        || unsafe { libc::pthread_atfork(Some(before_fork), Some(after_fork_in_parent), Some(after_fork_in_child)) };
    let is_watching = IS_WATCHING.load(Acquire) || register() == 0;
    IS_WATCHING.fetch_or(is_watching, Release);
    is_watching
}

/// Makes every fork wait for `work`, which must not block.
pub fn without_forks<T>(work: impl FnOnce() -> T) -> T {
    let _open = lock(&OPEN);
    work()
}

/// A value that each process makes for itself on first use.
pub struct PerProcess<T> {
    /// Null, or a box that is freed only by `drop`, with the generation that made it.
    current: AtomicPtr<(u64, T)>,
    owned: PhantomData<T>,
}

impl<T: Send + Sync> PerProcess<T> {
    pub fn new() -> PerProcess<T> {
        PerProcess { current: AtomicPtr::default(), owned: PhantomData }
    }

    /// `None` if the system has no memory left to watch for forks.
    #[inline]
    pub fn get(&self, make: impl Fn() -> T) -> Option<&T> {
        loop {
            let current = self.current.load(Acquire);
            // SAFETY: see `current`.
            match unsafe { current.as_ref() } {
                Some((generation, value)) if *generation == GENERATION.load(Relaxed) => return Some(value),
                _ => self.replace(current, &make)?,
            }
        }
    }

    #[cold]
    fn replace(&self, former: *mut (u64, T), make: impl Fn() -> T) -> Option<()> {
        let new = watch_forks().then(|| Box::into_raw(Box::new((GENERATION.load(Relaxed), make()))))?;
        if self.current.compare_exchange(former, new, AcqRel, Acquire).is_err() {
            // SAFETY: another thread's value won, and no one has seen this one.
            drop(unsafe { Box::from_raw(new) });
        }
        Some(())
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        let current = *self.current.get_mut();
        // SAFETY: see `current`.
        if unsafe { current.as_ref() }.is_some_and(|(generation, _)| *generation == GENERATION.load(Relaxed)) {
            // SAFETY: every borrow of it has ended.
            drop(unsafe { Box::from_raw(current) });
        }
    }
}

/// A unix socket that is closed in every child. Only a `PerProcess` value or its thread may own one.
pub struct Socket(Option<UnixStream>);

impl Socket {
    pub fn unconnected() -> io::Result<Socket> {
        let mut open = lock(&OPEN);
        let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, SOCKET_FLAGS, None)?;
        open.push(socket.as_raw_fd());
        Ok(Socket(Some(socket.into())))
    }

    pub fn stream(&self) -> &UnixStream {
        self.0.as_ref().expect("only `drop` takes it")
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let mut open = lock(&OPEN);
        open.retain(|&descriptor| descriptor != self.stream().as_raw_fd());
        self.0 = None;
    }
}

/// Starts a thread to which no signal is delivered, so that the application's own threads get them all.
pub fn spawn_without_signals(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let (mut all, mut former) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: the first call fills `all`, and the second fills `former`. Neither can fail with these arguments.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), former.as_mut_ptr());
    }
    let spawned = thread::Builder::new().name(name.to_owned()).spawn(work);
    // SAFETY: as above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, former.as_ptr(), ptr::null_mut()) };
    spawned.map(drop)
}
