import { cloth } from "@loom/cloth";

export function price(width: number, height: number): number {
  return cloth(width, height).join("").length;
}
