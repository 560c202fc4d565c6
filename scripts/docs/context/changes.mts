import type { LoggedChange } from 'cairnkv'

declare global {
  function loadPosition(): Promise<string | undefined>
  function savePosition(position: string): Promise<void>
  function forward(change: LoggedChange): Promise<void>
}
