//! Which stores exist, and where their records are.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::Subject;
use crate::format::cleared::ClearedRanges;
use crate::format::compression::Compression;
use crate::format::edge::End;
use crate::format::ids::StoreId;
use crate::format::index::{Index, IndexDefinition, declared_name};
use crate::format::key_text;
use crate::format::keyspace::Space;
use crate::format::names::{Drops, PackedAliases};
use crate::format::record::Record;
use crate::format::store_version::{StoreVersion, Versions};
use crate::protocol::store_kind;
use crate::{Error, Result};

/// What a name in the catalog stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[repr(u8)]
pub enum Kind {
    /// Records of any codec.
    #[default]
    Store = store_kind::STORE,
    /// Numbers that the writer adds to.
    Counters = store_kind::COUNTERS,
    /// Edges, whose keys name two records.
    Relation = store_kind::RELATION,
}

impl Kind {
    /// How an error message names this kind.
    pub(crate) fn noun(self) -> &'static str {
        match self {
            Self::Store => "a store",
            Self::Counters => "counters",
            Self::Relation => "a relation",
        }
    }
}

/// What only a rename changes about a store.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Definition {
    /// Unique among stores of every kind.
    pub name: String,
    /// What it holds.
    pub kind: Kind,
    /// The name of the codec that its values are written in.
    pub codec: String,
    /// Of a relation: the records that its edges start at, if they must exist.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<End>,
    /// Of a relation: the records that its edges lead to, if they must exist.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<End>,
    /// Of a relation: whether its users write each edge in both directions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub two_way: Option<bool>,
}

impl Definition {
    /// The id that ops and reads name this store by.
    pub fn id(&self) -> StoreId {
        self.id_under(&self.name)
    }

    fn id_under(&self, name: &str) -> StoreId {
        let len = (name.len() as u32).to_le_bytes();
        let parts = [&[self.kind as u8], &len[..], name.as_bytes(), self.codec.as_bytes()];
        StoreId(xxh3_64(&parts.concat()))
    }

    pub(crate) fn ends(&self) -> [Option<&End>; 2] {
        [self.from.as_ref(), self.to.as_ref()]
    }

    pub(crate) fn ends_mut(&mut self) -> impl Iterator<Item = &mut End> {
        self.from.iter_mut().chain(&mut self.to)
    }

    /// The first relation option that `wanted` sets to a different value.
    fn differing_option(&self, wanted: &Self) -> Option<&'static str> {
        let differs = [
            ("from", wanted.from.is_some() && wanted.from != self.from),
            ("to", wanted.to.is_some() && wanted.to != self.to),
            ("twoWay", wanted.two_way.is_some_and(|two_way| two_way != self.two_way.unwrap_or(false))),
        ];
        differs.into_iter().find_map(|(option, differs)| differs.then_some(option))
    }
}

/// One entry of the catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Store {
    /// Its name, kind and codec.
    #[serde(flatten)]
    pub definition: Definition,
    pub(crate) space: Space,
    /// The names of its codec's dictionaries. The list only grows.
    pub(crate) dictionaries: Vec<u32>,
    pub(crate) indexes: Vec<Index>,
    /// The highest number that an index of it has had.
    pub(crate) last_index: u32,
    #[serde(default, skip_serializing_if = "Compression::is_unused")]
    pub(crate) compression: Compression,
    #[serde(default, skip_serializing_if = "ClearedRanges::is_empty")]
    pub(crate) cleared: ClearedRanges,
    #[serde(default, skip_serializing_if = "Versions::is_unused")]
    pub(crate) versions: Versions,
    /// The former names that still lead to it, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) aliases: Vec<String>,
    /// What tells it from other stores through all its renames, where that is not simply its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) origin: Option<String>,
    #[serde(default, skip_serializing_if = "Drops::is_empty")]
    pub(crate) dropped_indexes: Drops,
    #[serde(skip)]
    pub(crate) id: StoreId,
    #[serde(skip)]
    packed_aliases: Vec<u8>,
    /// A hash of its version and its indexes' definitions, which a put must know: odd, or 0 when it has neither.
    #[serde(skip)]
    pub layout: u32,
}

impl Store {
    pub(crate) fn new(definition: Definition, space: Space) -> Self {
        let id = definition.id();
        Self {
            definition,
            space,
            dictionaries: Vec::new(),
            indexes: Vec::new(),
            last_index: 0,
            compression: Compression::default(),
            cleared: ClearedRanges::default(),
            versions: Versions::default(),
            aliases: Vec::new(),
            origin: None,
            dropped_indexes: Drops::default(),
            id,
            packed_aliases: Vec::new(),
            layout: 0,
        }
    }

    /// Works out the ids of its names.
    pub(crate) fn identify(&mut self) {
        let aliases = self.aliases.iter().map(|name| (self.definition.id_under(name), &name[..]));
        (self.id, self.packed_aliases) = (self.definition.id(), PackedAliases::pack(aliases));
    }

    #[inline]
    pub(crate) fn packed_aliases(&self) -> PackedAliases<'_> {
        PackedAliases(&self.packed_aliases)
    }

    /// Its id, and then those of its aliases.
    #[inline]
    pub(crate) fn ids(&self) -> impl Iterator<Item = StoreId> {
        std::iter::once(self.id).chain(self.packed_aliases().ids())
    }

    /// Its name, and then its aliases.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&self.definition.name).chain(&self.aliases).map(String::as_str)
    }

    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.names().any(|own| own == name)
    }

    /// The error for one who wants one of its names for something else.
    pub(crate) fn name_taken(&self, name: &str) -> Error {
        let Definition { name: own, kind, .. } = &self.definition;
        if own != name && self.is_named(name) {
            return Error::AliasExists { name: name.into(), store: own.clone() };
        }
        Error::StoreExists { name: own.clone(), kind: kind.noun() }
    }

    /// A catalog entry as it is stored, with the layout that puts must name.
    pub fn describe(&self) -> Result<serde_json::Value> {
        let mut entry = serde_json::to_value(self).map_err(|error| Error::Internal(error.to_string()))?;
        entry["layout"] = self.layout.into();
        Ok(entry)
    }

    /// Whether it is the ledger of migrations, which users never see. No store of theirs can have an empty name.
    #[inline]
    pub fn is_internal(&self) -> bool {
        self.definition.name.is_empty()
    }

    pub(crate) fn index(&self, name: &str) -> Result<&Index> {
        let found = self.indexes.iter().find(|index| index.definition.name == name);
        found.ok_or_else(|| Error::IndexNotFound { index: self.show_index(name) })
    }

    /// Refuses code whose version is older than the store's.
    #[inline]
    pub(crate) fn admit(&self, code: StoreVersion) -> Result<()> {
        if code >= self.versions.current {
            return Ok(());
        }
        let name = self.definition.name.clone();
        Err(Error::StoreUpgraded { name, stored: self.versions.current.0, given: code.0 })
    }

    pub(crate) fn index_numbered(&self, number: u32) -> Option<&Index> {
        self.indexes.iter().find(|index| index.number == number)
    }

    /// Whether the store has exactly this index. Fails if it has one of that name that `wanted` may not replace.
    pub(crate) fn has_index(&self, wanted: &IndexDefinition) -> Result<bool> {
        let Ok(Index { definition: stored, .. }) = self.index(&wanted.name) else { return Ok(false) };
        if stored == wanted || wanted.may_replace(stored) {
            return Ok(stored == wanted);
        }
        let [stored, given] = [stored, wanted].map(|index| serde_json::to_string(index).unwrap_or_default());
        Err(Error::IndexMismatch { index: self.show_index(&wanted.name), stored, given })
    }

    /// Changes whenever the store or one of its indexes moves to another space, which invalidates earlier reads.
    pub(crate) fn shape(&self) -> Shape {
        (self.space, self.last_index, self.indexes.len())
    }

    /// Names one of its indexes in an error. A successor goes by the name that it will have.
    pub(crate) fn show_index(&self, name: &str) -> Box<Subject> {
        let (store, name) = (&self.definition.name, declared_name(name));
        let mut subject = Subject::in_store(store, format!("index {name:?} of {store:?}"));
        subject.index = Some(name.into());
        subject
    }

    pub(crate) fn key_text(&self, key: &[u8]) -> String {
        if self.definition.kind == Kind::Relation { key_text::edge(key) } else { key_text::key(key) }
    }

    /// Replaces the stored number of a record's dictionary with the dictionary's name, which readers need.
    #[inline]
    pub(crate) fn with_dictionary_name<'a>(&self, record: Record<'a>) -> Record<'a> {
        // A number that is not in the list becomes no dictionary, which the codec then reports.
        let name = self.dictionaries.get((record.dictionary as usize).wrapping_sub(1));
        Record { dictionary: name.copied().unwrap_or(0), ..record }
    }

    /// Names one of its records in an error.
    pub(crate) fn show(&self, key: &[u8]) -> Box<Subject> {
        let store = &self.definition.name;
        Subject::in_store(store, format!("key {} in {store:?}", self.key_text(key))).with_key(key)
    }
}

pub type Shape = (Space, u32, usize);

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    relations: Vec<StoreId>,
    /// The stores that have cleared ranges.
    unswept: Vec<StoreId>,
    /// No store has a newer version, so code of this one needs no look at its store.
    pub newest_version: StoreVersion,
    /// This and `by_name` hold aliases too.
    by_id: HashMap<StoreId, Arc<Store>>,
    by_name: HashMap<String, StoreId>,
    by_space: HashMap<Space, StoreId>,
    origins: HashSet<String>,
}

impl Catalog {
    #[inline]
    pub fn get(&self, id: StoreId) -> Option<&Arc<Store>> {
        self.by_id.get(&id)
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Store>> {
        self.get(*self.by_name.get(name)?)
    }

    pub fn in_space(&self, space: Space) -> Option<&Arc<Store>> {
        self.get(*self.by_space.get(&space)?)
    }

    /// A store that has a cleared range: the one that has waited longest for the sweeper.
    #[inline]
    pub fn next_unswept(&self) -> Option<&Arc<Store>> {
        self.get(*self.unswept.first()?)
    }

    fn stores(&self) -> impl Iterator<Item = &Arc<Store>> {
        self.by_id.iter().filter(|(id, store)| store.id == **id).map(|(_, store)| store)
    }

    /// Whether a store that once had this name, and has been renamed, still has it as its origin.
    pub fn has_origin(&self, name: &str) -> bool {
        self.origins.contains(name)
    }

    /// The space of a store that has been renamed.
    #[inline]
    pub fn space_if_renamed(&self, id: StoreId) -> Option<Space> {
        if self.origins.is_empty() {
            return None;
        }
        self.get(id).filter(|store| store.origin.is_some()).map(|store| store.space)
    }

    /// `definition`, with the ends that it names by aliases under their present names.
    pub fn with_present_ends(&self, definition: &Definition) -> Definition {
        let mut definition = definition.clone();
        for end in definition.ends_mut() {
            if let Some(store) = self.named(&end.store) {
                end.store.clone_from(&store.definition.name);
            }
        }
        definition
    }

    /// Every store, by name.
    pub fn sorted(&self) -> Vec<&Arc<Store>> {
        let mut stores: Vec<_> = self.stores().collect();
        stores.sort_by(|a, b| a.definition.name.cmp(&b.definition.name));
        stores
    }

    /// Whether both describe the same stores with the same indexes, whatever records those hold.
    pub fn has_same_stores(&self, other: &Self) -> bool {
        fn described(index: &Index) -> (&IndexDefinition, bool) {
            (&index.definition, index.build_from.is_some())
        }
        self.by_id.len() == other.by_id.len()
            && self.stores().all(|store| {
                other.get(store.id).is_some_and(|twin| {
                    store.definition == twin.definition
                        && store.aliases == twin.aliases
                        && store.indexes.iter().map(described).eq(twin.indexes.iter().map(described))
                })
            })
    }

    /// The store that `wanted` defines. It is an error when its name means something else.
    pub fn find(&self, wanted: &Definition) -> Result<Option<&Arc<Store>>> {
        let Some(store) = self.named(&wanted.name).or_else(|| self.get(wanted.id())) else {
            return Ok(None);
        };
        let (name, codec) = (wanted.name.clone(), store.definition.codec.clone());
        if !store.is_named(&name) || store.definition.kind != wanted.kind {
            return Err(store.name_taken(&name));
        }
        if codec != wanted.codec {
            return Err(Error::CodecMismatch { name, stored: codec, given: wanted.codec.clone() });
        }
        match store.definition.differing_option(&self.with_present_ends(wanted)) {
            Some(option) => Err(Error::RelationMismatch { name, option }),
            None => Ok(Some(store)),
        }
    }

    /// The relations that have an end in the store of this name.
    #[inline]
    pub fn relations_on(&self, name: &str) -> Vec<Arc<Store>> {
        let ends_there = |relation: &&Arc<Store>| {
            relation.definition.ends().into_iter().flatten().any(|end| end.store == name)
        };
        self.relations.iter().filter_map(|id| self.get(*id)).filter(ends_there).cloned().collect()
    }

    pub fn insert(&mut self, mut store: Store) {
        store.identify();
        let id = store.id;
        // A put may leave a computed index to its builder, but only for as long as there is one.
        let indexes: Vec<_> = store
            .indexes
            .iter()
            .map(|index| (&index.definition, index.definition.on.is_none() && index.build_from.is_some()))
            .collect();
        let version = store.versions.current;
        let hash = xxh3_64(&serde_json::to_vec(&(&indexes, version)).unwrap_or_default());
        let is_plain = indexes.is_empty() && version.is_first();
        store.layout = if is_plain { 0 } else { hash as u32 | 1 };
        self.newest_version = self.newest_version.max(version);
        self.remove(id);
        if store.definition.kind == Kind::Relation {
            self.relations.push(id);
        }
        if !store.cleared.is_empty() {
            self.unswept.push(id);
        }
        self.by_name.extend(store.names().map(|name| (name.into(), id)));
        self.origins.extend(store.origin.clone());
        self.by_space.insert(store.space, id);
        let store = Arc::new(store);
        self.by_id.extend(store.ids().map(|id| (id, store.clone())));
    }

    pub fn remove(&mut self, id: StoreId) {
        if let Some(store) = self.by_id.remove(&id) {
            for (id, name) in store.ids().zip(store.names()) {
                self.by_id.remove(&id);
                self.by_name.remove(name);
            }
            if let Some(origin) = &store.origin {
                self.origins.remove(origin);
            }
            self.by_space.remove(&store.space);
            self.relations.retain(|relation| *relation != id);
            self.unswept.retain(|unswept| *unswept != id);
        }
    }
}
