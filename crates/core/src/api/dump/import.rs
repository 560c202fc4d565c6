//! Invariant: from the first frame to the last, the database has no meta row and a row that says why.
//! So nothing can read or change it half restored, in any process and after any crash.

use std::sync::Arc;

use cairnkv_engine::{Batch, Bytes, Durability, Snapshot};

use super::{ChecksumChain, END, FORMAT, HEAD, MAGIC, Progress, ROWS};
use crate::format::keyspace;
use crate::format::record::Record;
use crate::format::wire::Reader;
use crate::runtime::inner::DatabaseInner;
use crate::state::snapshot::Meta;
use crate::{Error, Result};

/// The longest key that an engine accepts. No valid row comes near it.
const MAX_ROW_BYTES: usize = 16 << 10;

/// Fills a new database from a dump, a frame at a time.
pub struct Importer {
    shared: Arc<DatabaseInner>,
    chain: ChecksumChain,
    /// `None` before the head.
    progress: Option<Progress>,
    /// The meta row, which goes in last.
    meta: Option<Bytes>,
    has_ended: bool,
}

impl Importer {
    /// Claims the database, which must never have had a store.
    pub(crate) fn new(shared: Arc<DatabaseInner>) -> Result<Self> {
        let transaction = shared.engine.begin_write()?;
        require_new(&*transaction.snapshot())?;
        let mark = (keyspace::RESTORING.into(), Some(Record::default().seal(keyspace::RESTORING)));
        transaction.commit(Batch::from([mark, (keyspace::META.into(), None)]), Durability::Full)?;
        shared.engine.finish_creation()?;
        Ok(Self { shared, chain: ChecksumChain::default(), progress: None, meta: None, has_ended: false })
    }

    /// Takes the next frame. An empty one says that there are no more, and makes the database whole.
    pub fn take(&mut self, frame: &[u8]) -> Result<Progress> {
        if frame.is_empty() {
            return self.finish();
        }
        let body = self.chain.open(frame).filter(|_| !self.has_ended);
        let mut body = Reader(body.ok_or(Error::BadDump("a frame fails its checksum"))?);
        match (body.u8(), self.progress) {
            (Some(HEAD), None) => self.progress = Some(head(body)?),
            (Some(ROWS), Some(progress)) => {
                self.progress = Some(Progress { done: body.u64().ok_or(MALFORMED)?, ..progress });
                self.rows(body)?;
            }
            (Some(END), Some(_)) => self.has_ended = true,
            _ => return Err(MALFORMED),
        }
        Ok(self.progress.unwrap_or_default())
    }

    fn rows(&mut self, mut body: Reader<'_>) -> Result<()> {
        let mut batch = Batch::new();
        while !body.is_empty() {
            let (row, sealed) = body.bytes().zip(body.bytes()).ok_or(MALFORMED)?;
            if !(1..=MAX_ROW_BYTES).contains(&row.len())
                || row == keyspace::RESTORING
                || Record::open(row, sealed).is_err()
            {
                return Err(MALFORMED);
            }
            if row == keyspace::META {
                self.meta = Some(sealed.into());
            } else {
                batch.insert(row.into(), Some(sealed.into()));
            }
        }
        self.commit(Durability::Relaxed, batch)
    }

    fn finish(&mut self) -> Result<Progress> {
        let progress = self.progress.filter(|_| self.has_ended).ok_or(Error::BadDump("it is cut off"))?;
        self.commit(
            Durability::Full,
            Batch::from([(keyspace::RESTORING.into(), None), (keyspace::META.into(), self.meta.clone())]),
        )?;
        self.shared.latest().map(|_| progress)
    }

    fn commit(&self, durability: Durability, batch: Batch) -> Result<()> {
        Ok(self.shared.engine.begin_write()?.commit(batch, durability)?)
    }
}

/// Refuses a database that has ever had a store.
pub fn require_new(snapshot: &dyn Snapshot) -> Result<()> {
    if Meta::load(snapshot)?.next_space == keyspace::FIRST_SPACE { Ok(()) } else { Err(Error::NotEmpty) }
}

const MALFORMED: Error = Error::BadDump("a frame is malformed");

fn head(mut body: Reader<'_>) -> Result<Progress> {
    match (body.take(MAGIC.len()), body.u32(), body.u64()) {
        (Some(MAGIC), Some(1..=FORMAT), Some(total)) => Ok(Progress { done: 0, total }),
        (Some(MAGIC), Some(format), _) if format > FORMAT => Err(cairnkv_engine::Error::UnsupportedFormat(
            format!("the dump is in format {format}, and this cairnkv reads up to {FORMAT}"),
        )
        .into()),
        _ => Err(MALFORMED),
    }
}
