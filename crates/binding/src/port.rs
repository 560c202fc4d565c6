//! One JavaScript module's end of the addon. A port is only ever touched by the thread that made it.

use std::cell::RefCell;
use std::sync::Arc;

use cairnkv_core::{Error, catch_panic};
use napi::bindgen_prelude::Buffer;

use crate::dispatch::dispatch;
use crate::objects::Objects;
use crate::protocol::{Outcome, status, write_error};
use crate::replies::{ReplyQueue, Waker};
use crate::request::Context;

thread_local! {
    static PORTS: RefCell<Vec<Option<Port>>> = const { RefCell::new(Vec::new()) };
}

pub struct Port {
    input: Buffer,
    output: Buffer,
    response: Vec<u8>,
    context: Context,
}

pub fn attach(input: Buffer, output: Buffer, wakers: [Waker; 2]) -> u32 {
    let context =
        Context { objects: Arc::new(Objects::default()), replies: Arc::new(ReplyQueue::new(wakers)) };
    PORTS.with_borrow_mut(|ports| {
        ports.push(Some(Port { input, output, response: Vec::new(), context }));
        ports.len() as u32 - 1
    })
}

/// Ends a port whose thread is going away. Its accepted writes are stored and its handles closed.
pub fn detach(port: u32) {
    drop(catch_panic(|| {
        if let Some(port) = PORTS.with_borrow_mut(|ports| ports.get_mut(port as usize)?.take()) {
            port.context.replies.detach();
            port.context.objects.close_all();
        }
        Ok(())
    }));
}

/// No JavaScript runs inside `work`, so the borrow is never taken twice.
#[inline]
pub fn with<T>(port: u32, work: impl FnOnce(&mut Port) -> T) -> napi::Result<T> {
    PORTS
        .with_borrow_mut(|ports| ports.get_mut(port as usize)?.as_mut().map(work))
        .ok_or_else(|| napi::Error::from_reason("this thread has no such cairnkv port"))
}

impl Port {
    #[inline]
    pub fn call(&mut self, own_buffer: Option<&[u8]>, len: usize) -> i32 {
        self.response.clear();
        let request = own_buffer.unwrap_or(&self.input).get(..len).ok_or_else(Error::malformed);
        match catch_panic(|| dispatch(&self.context, request?, &mut self.response)) {
            Ok(Outcome::Answered) => self.publish(),
            Ok(Outcome::Pending) => status::PENDING,
            Err(error) => {
                self.response.clear();
                write_error(&mut self.response, &error);
                status::FAILED
            }
        }
    }

    pub fn collect(&mut self) -> i32 {
        self.context.replies.collect(&mut self.response);
        self.publish()
    }

    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.response)
    }

    #[inline]
    fn publish(&mut self) -> i32 {
        match self.output.get_mut(..self.response.len()) {
            Some(room) => {
                room.copy_from_slice(&self.response);
                room.len() as i32
            }
            None => status::OVERSIZED,
        }
    }
}
