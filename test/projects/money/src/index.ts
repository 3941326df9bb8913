export { euros } from "@format/euros";
