export function thread(length: number): string {
  return "-".repeat(length);
}
