// The observable form of a value. Invariant: a node has one parent, as in the stored record, so it has one path.
import { setField } from '../../util/clone.js'
import { CairnError, type ErrorDetails } from '../../util/errors.js'
import { CollectionOrder } from './collection-order.js'
import { isCopyOf, noteCopy, wasCopied } from './origins.js'
import {
  ABSENT,
  rawOf,
  build,
  copy,
  type Fields,
  hasNamedSlots,
  identical,
  isReference,
  keptInOrder,
  type Kind,
  kindOf,
  same,
  slotsOf,
} from './values.js'

export interface TreeEdit {
  path: unknown[]
  value: unknown
  previous: unknown
}

export interface TreeOwner {
  /** The store and key, for errors. */
  readonly about: ErrorDetails
  /** Stores changes made inside a Date, bytes or a Map's key, which no proxy sees. */
  saveUntrackedChanges(): void
  /** Runs `apply`, which changes what is at `path` and says how, or throws to refuse it. */
  edit(path: unknown[], apply: () => TreeEdit | undefined): void
}

const ARRAY_WRITERS = new Set<unknown>([
  'copyWithin',
  'fill',
  'pop',
  'push',
  'reverse',
  'shift',
  'sort',
  'splice',
  'unshift',
])
const ARRAY_SEARCHES = new Set<unknown>(['includes', 'indexOf', 'lastIndexOf'])
const nodes = new WeakMap<object, TreeNode>()

export function nodeOf(value: unknown): TreeNode | undefined {
  return nodes.get(value as object)
}

const present = (item: unknown): unknown => (item === ABSENT ? undefined : item)

/** For each item of `wanted`, an equal item of `current`, or else ABSENT. No item of `current` is used twice. */
function match(current: unknown[], wanted: unknown[]): unknown[] {
  const spare = current.filter(isReference)
  return wanted.map((item) => {
    const at = isReference(item) ? spare.findIndex((each) => same(each, item)) : -1
    return at < 0 ? ABSENT : spare.splice(at, 1)[0]
  })
}

export class TreeNode {
  /** What callers hold: a proxy, or a real Map or Set whose methods are replaced. */
  readonly exposed: object
  readonly raw: object
  readonly #kind: Kind
  readonly #order: CollectionOrder | undefined
  #parent: TreeNode | undefined
  #slotHint: unknown
  /** This node's copy in the same array. If the node is removed, it takes the copy's place, so a swap moves both items. */
  #duplicate: TreeNode | undefined
  /** Whether a caller has read this node from an array, and so may hold it. */
  #wasRead = false

  constructor(
    model: unknown,
    readonly owner?: TreeOwner,
  ) {
    this.#kind = kindOf(model)!
    const raw = (this.raw = build(model, []))
    this.#order = raw instanceof Map || raw instanceof Set ? new CollectionOrder(raw) : undefined
    this.exposed = this.#order ? this.#collection(this.#order) : this.#proxy()
    nodes.set(this.exposed, this)
    rawOf.set(this.exposed, raw)
  }

  /** The record that this node is part of, unless the node has been replaced or removed. */
  get record(): TreeOwner | undefined {
    return this.owner ?? this.#parent?.record
  }

  /** Makes this node equal to `target` in place, so that the nested objects that callers hold stay live. */
  patch(target: unknown, path: unknown[], edits: TreeEdit[]): void {
    if (identical(this.raw, target)) return
    if (this.#alignsWith(target)) return this.#patchBySlot(target, path, edits)
    const previous = copy(this.raw)
    if (this.#kind === 'map') this.#patchByKey(target)
    else this.#patchByItem(target)
    if (!same(previous, target)) edits.push({ path, value: this.exposed, previous })
  }

  /** Whether each slot still means the same item, so that they can be updated one by one. */
  #alignsWith(target: unknown): boolean {
    if (this.#kind !== 'array')
      return this.#kind !== 'set' && hasNamedSlots(this.raw) && hasNamedSlots(target)
    const [items, wanted] = [this.raw as unknown[], target as unknown[]]
    if (items.length !== wanted.length) return false
    const changed = [...items.keys()].filter((at) => isReference(items[at]) && !same(items[at], wanted[at]))
    return !changed.some((from) => changed.some((to) => same(items[from], wanted[to])))
  }

  #patchBySlot(target: unknown, path: unknown[], edits: TreeEdit[]): void {
    const before = slotsOf(this.raw)
    const previous = this.#order && copy(this.raw)
    const [wanted, items] = [new Map(slotsOf(target)), new Map<unknown, unknown>()]
    for (const slot of new Set([...before.map(([each]) => each), ...wanted.keys()])) {
      const old = this.#read(slot)
      const item = this.#patchItem(old, wanted.has(slot) ? wanted.get(slot) : ABSENT, [...path, slot], edits)
      items.set(slot, item)
      if (!Object.is(item, old))
        edits.push({ path: [...path, slot], value: present(item), previous: present(old) })
    }
    if (this.#arrange([...wanted.keys()].map((slot) => [slot, items.get(slot)])))
      edits.push({ path, value: this.exposed, previous })
  }

  #patchByKey(target: unknown): void {
    const [current, wanted] = [this.raw, target].map((map) => slotsOf(map).map(([key]) => key))
    const found = match(current, wanted)
    this.#arrange(
      slotsOf(target).map(([given, item], at) => {
        const key = found[at] === ABSENT ? copy(given) : found[at]
        return [key, this.#patchItem(this.#read(key), item)]
      }),
    )
  }

  #patchByItem(target: unknown): void {
    const [current, wanted] = [this.raw, target].map((items) => slotsOf(items).map(([, item]) => item))
    const found = match(current, wanted)
    const matched = new Set(found)
    // A changed item that comes before an unmoved item is taken to have been edited, not replaced.
    const stayed = wanted.findLastIndex((item, at) => at < current.length && same(item, current[at]))
    this.#fill(slotsOf(target), (item, at) => {
      const wasEdited = found[at] === ABSENT && at < stayed && !matched.has(current[at])
      return this.#patchItem(wasEdited ? current[at] : found[at], item)
    })
  }

  /** Returns an item that equals `target`: `old`, patched in place, wherever that is possible. */
  #patchItem(old: unknown, target: unknown, path: unknown[] = [], edits: TreeEdit[] = []): unknown {
    const child = nodeOf(old)
    if (!child || child.#kind !== kindOf(target)) return same(old, target) ? old : this.#adopt(copy(target))
    child.patch(target, path, edits)
    return old
  }

  #path(): unknown[] {
    const parent = this.#parent
    if (!parent) return []
    if (parent.#kind === 'set') this.#slotHint = this.exposed
    else if (parent.#read(this.#slotHint) !== this.exposed)
      this.#slotHint = slotsOf(parent.raw).find(([, item]) => item === this.exposed)?.[0]
    return [...parent.#path(), this.#slotHint]
  }

  #read(slot: unknown): unknown {
    const { raw } = this
    if (raw instanceof Set) return this.#order!.has(slot) ? slot : ABSENT
    if (raw instanceof Map) return raw.has(slot) ? raw.get(slot) : ABSENT
    return Object.hasOwn(raw, slot as string) ? (raw as Fields)[slot as string] : ABSENT
  }

  #put(slot: unknown, value: unknown): unknown {
    const old = this.#read(slot)
    this.#release(old)
    const item = this.#adopt(value)
    this.#write(this.#kind === 'set' && item !== ABSENT ? item : slot, item)
    this.#replaceDuplicate(old)
    return present(item)
  }

  #write(slot: unknown, item: unknown): void {
    if (item !== ABSENT) return this.#order ? this.#order.put(slot, item) : setField(this.raw, slot, item)
    if (this.#order) this.#order.delete(slot)
    else Reflect.deleteProperty(this.raw, slot as string)
  }

  /** Sets the contents to `slots`, whose items are adopted already. Returns whether a Map or Set changed its order. */
  #arrange(slots: [unknown, unknown][]): boolean {
    const { raw } = this
    const [before, items] = [slotsOf(raw), new Set(slots.map(([, item]) => item))]
    for (const [, item] of before) if (!items.has(item)) this.#release(item)
    if (this.#order) return this.#order.arrange(slots)
    if (Array.isArray(raw)) raw.length = slots.length
    else {
      const [old, fields] = [before, slots].map((each) => each.map(([field]) => field))
      const inPlace = new Set(fields.slice(0, keptInOrder(old, fields)))
      for (const field of old) if (!inPlace.has(field)) this.#write(field, ABSENT)
    }
    for (const [slot, item] of slots) if (!Object.is(item, this.#read(slot))) this.#write(slot, item)
    return false
  }

  #release(item: unknown): void {
    const child = nodeOf(item)
    if (child && child.#parent === this) child.#parent = undefined
  }

  #replaceDuplicate(removed: unknown): void {
    const node = nodeOf(removed)
    const duplicate = node && node.#duplicate
    if (!node || !duplicate || node.#parent) return
    node.#duplicate = undefined
    if (duplicate.#parent !== this || duplicate.#wasRead || !identical(node.raw, duplicate.raw)) return
    this.#write((this.raw as unknown[]).indexOf(duplicate.exposed), removed)
    ;[node.#parent, duplicate.#parent] = [this, undefined]
  }

  /** Makes `value` a child. A detached node is moved here; anything else is copied, except for the keys of a Map. */
  #adopt(value: unknown): unknown {
    if (!kindOf(value)) return noteCopy(value, copy(value))
    const known = nodeOf(value)
    const node = known && this.record && !known.record ? known : new TreeNode(value)
    if (known && known !== node && known.#parent === this && this.#kind === 'array') known.#duplicate = node
    node.#parent = this
    if (node === known) node.#reclaim()
    else node.#fill(slotsOf(value), (item) => node.#adopt(item))
    return noteCopy(value, node.exposed)
  }

  /** Adopts this node's items again, since other nodes may have taken them while it was detached. */
  #reclaim(): void {
    this.#fill(slotsOf(this.raw), (item) => {
      const child = nodeOf(item)
      if (child && child.#parent !== this) return this.#adopt(item)
      if (child) child.#reclaim()
      return item
    })
  }

  #fill(slots: [unknown, unknown][], own: (item: unknown, at: number) => unknown): void {
    this.#arrange(
      slots.map(([slot, value], at) => {
        const item = own(value, at)
        return [this.#kind === 'set' ? item : slot, item]
      }),
    )
  }

  #edit(below: unknown[], apply: () => Omit<TreeEdit, 'path'> | undefined): void {
    const { record } = this
    if (!record) return void apply()
    const path = [...this.#path(), ...below]
    record.edit(path, () => {
      const edit = apply()
      return edit && { path, ...edit }
    })
  }

  #assign(slot: unknown, value: unknown): void {
    const old = this.#read(slot)
    // Copying refuses a cycle, in a key too, before anything has changed.
    const [plain] = [value, slot].map((each) => copy(each, this.record?.about))
    const isLeaf = !kindOf(value)
    if (Object.is(old, value) || (isLeaf && same(old, plain))) {
      if (isLeaf && isReference(old)) noteCopy(value, old)
      if (isReference(old)) this.record?.saveUntrackedChanges()
      return
    }
    this.#edit([slot], () => {
      const item = this.#put(slot, value)
      return same(old, plain) ? undefined : { value: item, previous: present(old) }
    })
  }

  /** Runs what may touch many slots as one change. */
  #change(apply: () => void): void {
    const previous = copy(this.raw)
    this.#edit([], () => {
      apply()
      return same(previous, this.raw) ? undefined : { value: this.exposed, previous }
    })
  }

  /** Runs a method of an array on a draft, so that a throw changes nothing. */
  #rewrite(change: (draft: unknown[]) => unknown): unknown {
    const before = (this.raw as unknown[]).slice()
    const draft = before.slice()
    const result = change(draft)
    const [old, after] = [slotsOf(before), slotsOf(draft)]
    const stays = (item: unknown, at: unknown): boolean =>
      (at as number) < old.length && Object.is(item, old[at as number][1])
    if (after.length !== old.length || after.some(([at, item]) => !stays(item, at))) {
      const [current, kept] = [new Set(before), new Set(draft)]
      // As in an assignment, a cycle is refused before anything has changed.
      copy(
        draft.filter((item) => !current.has(item)),
        this.record?.about,
      )
      this.#change(() => {
        const removed = before.filter((item) => !kept.has(item))
        for (const item of removed) this.#release(item)
        // An item that is now there twice stays itself where it was, or else where it comes first.
        for (const [at, item] of after) if (stays(item, at)) current.delete(item)
        this.#fill(after, (item, at) => (stays(item, at) || current.delete(item) ? item : this.#adopt(item)))
        for (const item of removed) this.#replaceDuplicate(item)
      })
    }
    return result === draft ? this.exposed : result
  }

  /** The item of a Set that is `value` or its copy, or else ABSENT. */
  #itemFor(value: unknown): unknown {
    if (this.#order!.has(value)) return value
    return (wasCopied(value) ? slotsOf(this.raw) : []).find(([item]) => isCopyOf(value, item))?.[0] ?? ABSENT
  }

  #collection(order: CollectionOrder): object {
    const raw = this.raw as Map<unknown, unknown> | Set<unknown>
    const clear = (): void => {
      if (raw.size > 0) this.#change(() => this.#arrange([]))
    }
    const writers =
      raw instanceof Map
        ? {
            set: (slot: unknown, value: unknown) => (this.#assign(slot, value), raw),
            delete: (slot: unknown) => raw.has(slot) && (this.#assign(slot, ABSENT), true),
          }
        : {
            has: (value: unknown) => this.#itemFor(value) !== ABSENT,
            add: (value: unknown) => {
              if (raw.has(value)) return raw
              copy(value, this.record?.about)
              this.#change(() => this.#put(value, value))
              return raw
            },
            delete: (value: unknown) => {
              const item = this.#itemFor(value)
              if (item !== ABSENT) this.#change(() => this.#put(item, ABSENT))
              return item !== ABSENT
            },
          }
    const methods: Record<PropertyKey, unknown> = { ...order.readers(), ...writers, clear }
    for (const name of Reflect.ownKeys(methods)) Object.defineProperty(raw, name, { value: methods[name] })
    return raw
  }

  #refuse(what: string): never {
    throw new CairnError(
      'INVALID_VALUE',
      `a live object cannot ${what}, since that cannot be stored; assign plain fields`,
      this.record?.about,
    )
  }

  #proxy(): object {
    const isArray = this.#kind === 'array'
    const write = (field: string | symbol, value: unknown): true => {
      if (typeof field === 'symbol') this.#refuse('have a symbol as a field')
      if (!isArray) this.#assign(field, value)
      else if (field === 'length') this.#rewrite((draft) => (draft.length = value as number))
      else if (/^(0|[1-9]\d*)$/.test(field)) this.#assign(Number(field), value)
      else this.#refuse(`have the field ${JSON.stringify(field)} on an array`)
      return true
    }
    const traps: ProxyHandler<object> = {
      set: (_, field, value) => write(field, value),
      deleteProperty: (_, field) => write(field, ABSENT),
      defineProperty: (_, field, descriptor) =>
        'value' in descriptor && descriptor.configurable !== false
          ? write(field, descriptor.value)
          : this.#refuse('have an accessor or a fixed field'),
      setPrototypeOf: () => this.#refuse('change its prototype'),
      preventExtensions: () => this.#refuse('be frozen or sealed'),
    }
    if (isArray) traps.get = (_, field) => this.#readArray(field)
    return new Proxy(this.raw, traps)
  }

  #readArray(field: string | symbol): unknown {
    const raw = this.raw as unknown[]
    const found: unknown = Reflect.get(raw, field)
    const call = (on: unknown[], args: unknown[]): unknown => Reflect.apply(found as () => unknown, on, args)
    if (ARRAY_WRITERS.has(field)) return (...args: unknown[]) => this.#rewrite((draft) => call(draft, args))
    if (ARRAY_SEARCHES.has(field)) {
      return (...args: unknown[]) => {
        const [value] = args
        const byOrigin = wasCopied(value) && !raw.includes(value)
        return call(byOrigin ? raw.map((item) => (isCopyOf(value, item) ? value : item)) : raw, args)
      }
    }
    const child = nodeOf(found)
    if (child) child.#wasRead = true
    return found
  }
}
