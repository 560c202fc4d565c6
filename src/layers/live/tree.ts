// The observable form of a value. Invariant: a node has one parent, as in the stored record, so it has one path.
import { setField } from '../../util/clone.js'
import { CairnError, type ErrorDetails } from '../../util/errors.js'
import { Members } from './members.js'
import { isCopyOf, noteCopy, wasCopied } from './origins.js'
import {
  ABSENT,
  behind,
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

export interface Edit {
  path: unknown[]
  value: unknown
  previous: unknown
}

export interface Owner {
  /** The store and key, for errors. */
  readonly about: ErrorDetails
  /** Stores what was changed inside a Date, bytes or a Map's key, which no node hears. */
  writeUnheard(): void
  /** Runs `apply`, which changes what is at `path` and says how, or throws to refuse it. */
  edit(path: unknown[], apply: () => Edit | undefined): void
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

/** For each of `wanted`, the one of `held` that equals it, or else ABSENT. Each of `held` is given once. */
function match(held: unknown[], wanted: unknown[]): unknown[] {
  const spare = held.filter(isReference)
  return wanted.map((item) => {
    const at = isReference(item) ? spare.findIndex((each) => same(each, item)) : -1
    return at < 0 ? ABSENT : spare.splice(at, 1)[0]
  })
}

export class TreeNode {
  /** What callers hold: a proxy, or a real Map or Set whose methods are replaced. */
  readonly face: object
  readonly raw: object
  readonly #kind: Kind
  readonly #members: Members | undefined
  #parent: TreeNode | undefined
  #slotHint: unknown
  /** Its copy in the same array, whose place it takes on losing its own. So a swap moves both items. */
  #standIn: TreeNode | undefined
  /** Whether a caller has read it from an array, and so may hold it. */
  #wasRead = false

  constructor(
    model: unknown,
    readonly owner?: Owner,
  ) {
    this.#kind = kindOf(model)!
    const raw = (this.raw = build(model, []))
    this.#members = raw instanceof Map || raw instanceof Set ? new Members(raw) : undefined
    this.face = this.#members ? this.#collection(this.#members) : this.#proxy()
    nodes.set(this.face, this)
    behind.set(this.face, raw)
  }

  /** The record that it is part of, unless it has been replaced or removed. */
  get record(): Owner | undefined {
    return this.owner ?? this.#parent?.record
  }

  /** Makes it equal to `target` in place, so that nested objects stay the ones that callers hold. */
  become(target: unknown, path: unknown[], edits: Edit[]): void {
    if (identical(this.raw, target)) return
    if (this.#alignsWith(target)) return this.#becomeBySlot(target, path, edits)
    const previous = copy(this.raw)
    if (this.#kind === 'map') this.#becomeByKey(target)
    else this.#becomeByItem(target)
    if (!same(previous, target)) edits.push({ path, value: this.face, previous })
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

  #becomeBySlot(target: unknown, path: unknown[], edits: Edit[]): void {
    const before = slotsOf(this.raw)
    const previous = this.#members && copy(this.raw)
    const [wanted, items] = [new Map(slotsOf(target)), new Map<unknown, unknown>()]
    for (const slot of new Set([...before.map(([each]) => each), ...wanted.keys()])) {
      const old = this.#read(slot)
      const item = this.#renew(old, wanted.has(slot) ? wanted.get(slot) : ABSENT, [...path, slot], edits)
      items.set(slot, item)
      if (!Object.is(item, old))
        edits.push({ path: [...path, slot], value: present(item), previous: present(old) })
    }
    if (this.#arrange([...wanted.keys()].map((slot) => [slot, items.get(slot)])))
      edits.push({ path, value: this.face, previous })
  }

  #becomeByKey(target: unknown): void {
    const [held, wanted] = [this.raw, target].map((map) => slotsOf(map).map(([key]) => key))
    const found = match(held, wanted)
    this.#arrange(
      slotsOf(target).map(([given, item], at) => {
        const key = found[at] === ABSENT ? copy(given) : found[at]
        return [key, this.#renew(this.#read(key), item)]
      }),
    )
  }

  #becomeByItem(target: unknown): void {
    const [held, wanted] = [this.raw, target].map((items) => slotsOf(items).map(([, item]) => item))
    const found = match(held, wanted)
    const matched = new Set(found)
    // An item that differs ahead of one that stayed in place is taken to have been edited.
    const stayed = wanted.findLastIndex((item, at) => at < held.length && same(item, held[at]))
    this.#fill(slotsOf(target), (item, at) => {
      const wasEdited = found[at] === ABSENT && at < stayed && !matched.has(held[at])
      return this.#renew(wasEdited ? held[at] : found[at], item)
    })
  }

  /** An item that equals `target`, which is `old` itself wherever that can be. */
  #renew(old: unknown, target: unknown, path: unknown[] = [], edits: Edit[] = []): unknown {
    const child = nodeOf(old)
    if (!child || child.#kind !== kindOf(target)) return same(old, target) ? old : this.#adopt(copy(target))
    child.become(target, path, edits)
    return old
  }

  #path(): unknown[] {
    const parent = this.#parent
    if (!parent) return []
    if (parent.#kind === 'set') this.#slotHint = this.face
    else if (parent.#read(this.#slotHint) !== this.face)
      this.#slotHint = slotsOf(parent.raw).find(([, item]) => item === this.face)?.[0]
    return [...parent.#path(), this.#slotHint]
  }

  #read(slot: unknown): unknown {
    const { raw } = this
    if (raw instanceof Set) return this.#members!.has(slot) ? slot : ABSENT
    if (raw instanceof Map) return raw.has(slot) ? raw.get(slot) : ABSENT
    return Object.hasOwn(raw, slot as string) ? (raw as Fields)[slot as string] : ABSENT
  }

  #put(slot: unknown, value: unknown): unknown {
    const old = this.#read(slot)
    this.#release(old)
    const item = this.#adopt(value)
    this.#write(this.#kind === 'set' && item !== ABSENT ? item : slot, item)
    this.#relieveStandIn(old)
    return present(item)
  }

  #write(slot: unknown, item: unknown): void {
    if (item !== ABSENT) return this.#members ? this.#members.put(slot, item) : setField(this.raw, slot, item)
    if (this.#members) this.#members.delete(slot)
    else Reflect.deleteProperty(this.raw, slot as string)
  }

  /** Makes it hold exactly `slots`, whose items are its own. Gives whether a Map or Set changed its order. */
  #arrange(slots: [unknown, unknown][]): boolean {
    const { raw } = this
    const [before, items] = [slotsOf(raw), new Set(slots.map(([, item]) => item))]
    for (const [, item] of before) if (!items.has(item)) this.#release(item)
    if (this.#members) return this.#members.arrange(slots)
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

  #relieveStandIn(removed: unknown): void {
    const node = nodeOf(removed)
    const standIn = node && node.#standIn
    if (!node || !standIn || node.#parent) return
    node.#standIn = undefined
    if (standIn.#parent !== this || standIn.#wasRead || !identical(node.raw, standIn.raw)) return
    this.#write((this.raw as unknown[]).indexOf(standIn.face), removed)
    ;[node.#parent, standIn.#parent] = [this, undefined]
  }

  /** A node that is in no record moves here. Anything else is copied, but for the keys of a Map. */
  #adopt(value: unknown): unknown {
    if (!kindOf(value)) return noteCopy(value, copy(value))
    const known = nodeOf(value)
    const node = known && this.record && !known.record ? known : new TreeNode(value)
    if (known && known !== node && known.#parent === this && this.#kind === 'array') known.#standIn = node
    node.#parent = this
    if (node === known) node.#reclaim()
    else node.#fill(slotsOf(value), (item) => node.#adopt(item))
    return noteCopy(value, node.face)
  }

  /** While it was in no record, others may have taken its items. */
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

  #edit(below: unknown[], apply: () => Omit<Edit, 'path'> | undefined): void {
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
      if (isReference(old)) this.record?.writeUnheard()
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
      return same(previous, this.raw) ? undefined : { value: this.face, previous }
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
      const [held, kept] = [new Set(before), new Set(draft)]
      // As in an assignment, a cycle is refused before anything has changed.
      copy(
        draft.filter((item) => !held.has(item)),
        this.record?.about,
      )
      this.#change(() => {
        const removed = before.filter((item) => !kept.has(item))
        for (const item of removed) this.#release(item)
        // An item that is now there twice stays itself where it was, or else where it comes first.
        for (const [at, item] of after) if (stays(item, at)) held.delete(item)
        this.#fill(after, (item, at) => (stays(item, at) || held.delete(item) ? item : this.#adopt(item)))
        for (const item of removed) this.#relieveStandIn(item)
      })
    }
    return result === draft ? this.face : result
  }

  /** The item of a Set that is `value` or its copy, or else ABSENT. */
  #itemFor(value: unknown): unknown {
    if (this.#members!.has(value)) return value
    return (wasCopied(value) ? slotsOf(this.raw) : []).find(([item]) => isCopyOf(value, item))?.[0] ?? ABSENT
  }

  #collection(members: Members): object {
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
    const methods: Record<PropertyKey, unknown> = { ...members.readers(), ...writers, clear }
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
