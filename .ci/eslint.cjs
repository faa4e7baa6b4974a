const rules = { "max-len": ["error", 120] };
module.exports = [
  require("@eslint/js").configs.recommended,
  { languageOptions: { globals: require("globals").browser }, rules },
];
