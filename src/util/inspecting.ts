/**
 * An option of `open` for the commands that read. With `readOnly` it also opens an `lsm` database, alone. That is not
 * public, because the engine may tidy its files as it opens, which `readOnly` promises not to do.
 */
export const INSPECTING = Symbol('inspecting')
