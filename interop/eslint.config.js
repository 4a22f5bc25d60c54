// Lints all the project's JavaScript. It is run from the project's root.
import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { files: ["examples/**", "web/**", "inspect/**"], languageOptions: { globals: globals.browser } },
  { files: ["interop/**"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
];
