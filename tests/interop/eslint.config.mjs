// For every script of the repository: run eslint from its root, with --config naming this file.
import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/"] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" },
  },
  {
    // Served to a browser, or handed to one by a test.
    files: ["src/**", "examples/**", "tests/interop/**"],
    languageOptions: { globals: globals.browser },
  },
];
