//! Reads pages, and lets none through that has not matched the checksum in its parent.

use std::ops::Deref;
use std::sync::Arc;
use std::{io, iter};

use super::checked_map::CheckedMap;
use super::page::{PAGE_BYTES, Pointer, Widths, used_bytes};
use super::page_cache::PageCache;
use crate::disk::File;
use crate::{Error, Result};

/// Up to half of a page is unused. Above this size, a second call costs less than reading that part.
const LARGE_PAGE_BYTES: usize = 32 << 10;

pub(super) enum Page<'a> {
    Mapped(&'a [u8]),
    Copied(Arc<[u8]>),
}

impl Deref for Page<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Mapped(page) => page,
            Self::Copied(page) => page,
        }
    }
}

/// The pages of a file. The caller must keep the writer from reusing those that it reads.
#[derive(Clone)]
pub(super) struct Pages {
    pub file: Arc<dyn File>,
    pub map: Option<Arc<CheckedMap>>,
    /// The map may span more than the file.
    pub file_bytes: u64,
    /// Used only where there is no map.
    pub cache: Arc<PageCache>,
}

impl Pages {
    pub fn unmapped(file: Arc<dyn File>, cache_bytes: usize) -> Self {
        Self { file, map: None, file_bytes: 0, cache: Arc::new(PageCache::new(cache_bytes)) }
    }

    #[inline]
    pub fn get(&self, pointer: Pointer, widths: Widths) -> Result<Page<'_>> {
        match self.map.as_ref().and_then(|map| map.get(pointer)) {
            Some(page) => Ok(Page::Mapped(page)),
            None => self.check(pointer, widths),
        }
    }

    #[inline(never)]
    fn check(&self, pointer: Pointer, widths: Widths) -> Result<Page<'_>> {
        let Some(map) = &self.map else { return self.copy(pointer, widths).map(Page::Copied) };
        let is_in_file = pointer.offset + pointer.bytes as u64 <= self.file_bytes;
        // An ordinary call tells what is wrong with the page.
        match is_in_file.then(|| map.check(pointer, widths)).flatten() {
            Some(page) => Ok(Page::Mapped(page)),
            None => self.read(pointer, widths).inspect(|_| map.mark_checked(pointer)).map(Page::Copied),
        }
    }

    fn copy(&self, pointer: Pointer, widths: Widths) -> Result<Arc<[u8]>> {
        match self.cache.get(pointer) {
            Some(page) => Ok(page),
            None => self.read(pointer, widths).inspect(|page| self.cache.insert(pointer, page)),
        }
    }

    fn read(&self, pointer: Pointer, widths: Widths) -> Result<Arc<[u8]>> {
        let mut bytes = pointer.bytes;
        if bytes > LARGE_PAGE_BYTES {
            let head = self.read_bytes(pointer.offset, PAGE_BYTES)?;
            bytes = used_bytes(&head, widths).map_or(bytes, |used| used.min(bytes));
        }
        let page = self.read_bytes(pointer.offset, bytes)?;
        pointer.check(&page, widths).ok_or_else(|| pointer.damaged())?;
        Ok(page)
    }

    fn read_bytes(&self, offset: u64, bytes: usize) -> Result<Arc<[u8]>> {
        let mut page: Arc<[u8]> = iter::repeat_n(0, bytes).collect();
        read_exact(&*self.file, offset, Arc::make_mut(&mut page))?;
        Ok(page)
    }

    /// Whether the map has faulted, so that what was read from it may have been zeros.
    #[inline]
    pub fn is_map_lost(&self) -> bool {
        self.map.as_ref().is_some_and(|checked| checked.map.is_lost())
    }
}

/// Reads what a checked pointer leads to, so a file that ends too soon is damaged.
pub(super) fn read_exact(file: &dyn File, offset: u64, out: &mut [u8]) -> Result<()> {
    file.read(offset, out).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            Error::Corrupted(format!("the tree is cut short, and lacks the page at byte {offset}"))
        }
        _ => error.into(),
    })
}
