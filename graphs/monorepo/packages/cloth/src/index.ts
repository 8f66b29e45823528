import { thread } from "@loom/thread";

export function cloth(width: number, height: number): string[] {
  return Array.from({ length: height }, (): string => thread(width));
}
