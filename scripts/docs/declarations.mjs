// Reads what each entry of the package exports, from the declarations in dist.
import { join, relative, sep } from 'node:path'
import * as ast from 'typescript/ast'
import { SymbolFlags } from 'typescript/sync'
import { readJson, root } from '../lib/process.mjs'
import { withCompiler } from './compiler.mjs'

/** @import { Checker, Symbol } from 'typescript/sync' */
/** @typedef {ast.ClassDeclaration | ast.InterfaceDeclaration} Shape */
/** @typedef {{ code: string, comment: string }} Signature */
/**
 * @typedef {object} Declared
 * @property {string} name
 * @property {string} file Where it is declared, from dist.
 * @property {boolean} isFunction
 * @property {Signature[]} signatures One for each overload. For a class or an interface, its first line.
 * @property {Signature[]} [members] Of a class or an interface, with those of bases that are not exported.
 */
/**
 * @typedef {object} Entry
 * @property {string} specifier
 * @property {Declared[]} exports
 * @property {Declared[]} unexported Types that the exports name, and that no entry exports.
 * @property {Declared[]} missing Those of them that a signature names.
 */

/** @param {ast.Node} node */
const fileOf = (node) => relative(join(root, 'dist'), node.getSourceFile().fileName).replaceAll(sep, '/')

/** @param {ast.Node} node */
const isShape = (node) => ast.isClassDeclaration(node) || ast.isInterfaceDeclaration(node)

/** @param {Symbol} symbol */
const nodesOf = (symbol) =>
  symbol.declarations
    .flatMap((handle) => handle.resolve() ?? [])
    .filter((node) => !fileOf(node).startsWith('..'))

/** @param {ast.Node} node */
const commentOf = (node) => (ast.getTextOfJSDocComment(node.jsDoc?.at(-1)?.comment) ?? '').trim()

/** @param {ast.Node} member */
const isPublic = (member) => !/^(#|private |protected )/.test(member.getText())

/** @param {string} code */
const withoutNoise = (code) =>
  code
    .replace(/^(export )?(declare )?/, '')
    .replace(/import\(["'][^"']*["']\)\./g, '')
    .replace(/;$/, '')

class Reader {
  /** @type {Set<Symbol>} The types that are named by what has been read, and are not exported. */
  unexported = new Set()
  /** @type {Set<Symbol>} Those of them that a signature names, and not just the definition of a type alias. */
  inSignatures = new Set()

  /**
   * @param {Checker} checker
   * @param {Set<Symbol>} exported
   */
  constructor(checker, exported) {
    this.checker = checker
    this.exported = exported
  }

  /**
   * The symbol that `name` stands for, if it is a type of the package that no entry exports.
   * @param {ast.Node} name
   */
  #hidden(name) {
    const found = this.checker.getSymbolAtLocation(name)
    const symbol = found && original(this.checker, found)
    if (!symbol || symbol.flags & SymbolFlags.TypeParameter || this.exported.has(symbol)) return undefined
    return nodesOf(symbol).length > 0 ? symbol : undefined
  }

  /** @param {ast.Node} node */
  #code(node) {
    /** @param {ast.Node} part */
    const visit = (part) => {
      const symbol = ast.isTypeReferenceNode(part) && this.#hidden(part.typeName)
      if (symbol) this.unexported.add(symbol)
      if (symbol && !ast.isTypeAliasDeclaration(node)) this.inSignatures.add(symbol)
      part.forEachChild(visit)
    }
    visit(node)
    return withoutNoise(node.getText())
  }

  /**
   * Replaces each base that a reader cannot import by its members.
   * @param {Shape} shape
   * @returns {{ bases: string[], members: Signature[] }}
   */
  #flatten(shape) {
    const bases = []
    const members = []
    const extended = shape.heritageClauses?.find(({ token }) => token === ast.SyntaxKind.ExtendsKeyword)
    for (const base of extended?.types ?? []) {
      const symbol = this.#hidden(ast.isTypeReferenceNode(base) ? base.typeName : base.expression)
      const hidden = symbol && nodesOf(symbol).find(isShape)
      if (!hidden) {
        bases.push(this.#code(base))
        continue
      }
      const given = new Map(
        hidden.typeParameters?.map(({ name, defaultType }, at) => [
          name.text,
          (base.typeArguments?.[at] ?? defaultType)?.getText(),
        ]),
      )
      /** @param {string} code */
      const fill = (code) => code.replace(/\w+/g, (word) => given.get(word) ?? word)
      const inherited = this.#flatten(hidden)
      bases.push(...inherited.bases.map(fill))
      members.push(...inherited.members.map(({ code, comment }) => ({ code: fill(code), comment })))
    }
    const own = [...shape.members]
      .filter(isPublic)
      .map((member) => ({ code: this.#code(member), comment: commentOf(member) }))
    /** @param {Signature} member */
    const nameOf = ({ code }) => code.replace(/[?(<:].*/s, '')
    const overridden = new Set(own.map(nameOf))
    const kept = members.filter(
      (member) => !member.code.startsWith('abstract ') && !overridden.has(nameOf(member)),
    )
    return { bases, members: [...kept, ...own] }
  }

  /**
   * @param {Symbol} symbol
   * @returns {Declared}
   */
  read(symbol, name = symbol.name) {
    const nodes = nodesOf(symbol)
    const declared = { name, file: fileOf(nodes[0]), isFunction: ast.isFunctionDeclaration(nodes[0]) }
    const shape = nodes.find(isShape)
    if (!shape) {
      return {
        ...declared,
        signatures: nodes.map((node) => ({ code: this.#code(node), comment: commentOf(node) })),
      }
    }
    const { bases, members } = this.#flatten(shape)
    const parameters = shape.typeParameters?.map((parameter) => this.#code(parameter)).join(', ')
    const code = [
      `${ast.isClassDeclaration(shape) ? 'class' : 'interface'} ${name}`,
      parameters ? `<${parameters}>` : '',
      bases.length > 0 ? ` extends ${bases.join(', ')}` : '',
    ].join('')
    return { ...declared, signatures: [{ code, comment: commentOf(shape) }], members }
  }
}

/**
 * @param {Checker} checker
 * @param {Symbol} symbol
 */
function original(checker, symbol) {
  return symbol.flags & SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
}

/** @returns {Entry[]} */
export function readEntries() {
  const manifest = readJson(join(root, 'package.json'))
  const entries = Object.entries(manifest.exports)
    .filter(([path]) => path !== './package.json')
    .map(([path, target]) => ({
      specifier: manifest.name + path.slice(1),
      file: join(root, (target.import ?? target).types),
    }))
  return withCompiler((compile) => {
    const { checker } = compile(entries.map(({ file }) => file)).getProject()
    const exportsByEntry = entries.map(({ file }) => {
      const module = checker.getSymbolOfSourceFile(file)
      if (!module) throw new Error(`${file} is missing, or is not a module`)
      return checker
        .getExportsOfModule(module)
        .map((alias) => ({ name: alias.name, symbol: original(checker, alias) }))
    })
    const exported = new Set(exportsByEntry.flat().map(({ symbol }) => symbol))
    return entries.map(({ specifier }, at) => {
      const reader = new Reader(checker, exported)
      const exports = exportsByEntry[at].map(({ name, symbol }) =>
        name === 'default' ? defaultExport(reader.read(symbol)) : reader.read(symbol, name),
      )
      const missing = [...reader.inSignatures].map((symbol) => reader.read(symbol))
      // Reading one may add more, which the loop then reaches too.
      const unexported = []
      for (const symbol of reader.unexported) unexported.push(reader.read(symbol))
      return { specifier, exports, unexported, missing }
    })
  })
}

/**
 * @param {Declared} declared
 * @returns {Declared}
 */
function defaultExport({ name, file, isFunction }) {
  return { name: 'default', file, isFunction, signatures: [{ code: `export default ${name}`, comment: '' }] }
}
