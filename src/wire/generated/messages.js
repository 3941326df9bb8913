/*eslint-disable block-scoped-var, id-length, no-control-regex, no-magic-numbers, no-mixed-operators, no-prototype-builtins, no-redeclare, no-shadow, no-var, sort-vars, default-case, jsdoc/require-param*/
import $protobuf from "protobufjs/minimal.js";

// Common aliases
const $Reader = $protobuf.Reader, $Writer = $protobuf.Writer, $util = $protobuf.util;
const $Object = $util.global.Object, $undefined = $util.global.undefined, $Error = $util.global.Error, $RangeError = $util.global.RangeError;

// Exported root namespace
const $root = $protobuf.roots["default"] || ($protobuf.roots["default"] = {});

export const join = $root.join = (() => {

    /**
     * Namespace join.
     * @exports join
     * @namespace
     */
    const join = {};

    join.Token = (function() {

        /**
         * Properties of a Token.
         * @typedef {Object} join.Token.$Properties
         * @property {string|null} [name] Token name
         * @property {Array.<string>|null} [servers] Token servers
         * @property {Uint8Array|null} [pin] Token pin
         * @property {Uint8Array|null} [secret] Token secret
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a Token.
         * @memberof join
         * @interface IToken
         * @augments join.Token.$Properties
         * @deprecated Use join.Token.$Properties instead.
         */

        /**
         * Shape of a Token.
         * @typedef {join.Token.$Properties} join.Token.$Shape
         */

        /**
         * Constructs a new Token.
         * @memberof join
         * @classdesc Represents a Token.
         * @constructor
         * @param {join.Token.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Token = function (properties) {
            this.servers = [];
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Token name.
         * @member {string} name
         * @memberof join.Token
         * @instance
         */
        Token.prototype.name = "";

        /**
         * Token servers.
         * @member {Array.<string>} servers
         * @memberof join.Token
         * @instance
         */
        Token.prototype.servers = $util.emptyArray;

        /**
         * Token pin.
         * @member {Uint8Array} pin
         * @memberof join.Token
         * @instance
         */
        Token.prototype.pin = $util.newBuffer([]);

        /**
         * Token secret.
         * @member {Uint8Array} secret
         * @memberof join.Token
         * @instance
         */
        Token.prototype.secret = $util.newBuffer([]);

        /**
         * Encodes the specified Token message. Does not implicitly {@link join.Token.verify|verify} messages.
         * @function encode
         * @memberof join.Token
         * @static
         * @param {join.Token.$Properties} message Token message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Token.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.name != null && $Object.hasOwnProperty.call(message, "name") && message.name !== "")
                writer.uint32(/* id 1, wireType 2 =*/10).string(message.name);
            if (message.servers != null && message.servers.length)
                for (let i = 0; i < message.servers.length; ++i)
                    writer.uint32(/* id 2, wireType 2 =*/18).string(message.servers[i]);
            if (message.pin != null && $Object.hasOwnProperty.call(message, "pin") && message.pin.length)
                writer.uint32(/* id 3, wireType 2 =*/26).bytes(message.pin);
            if (message.secret != null && $Object.hasOwnProperty.call(message, "secret") && message.secret.length)
                writer.uint32(/* id 4, wireType 2 =*/34).bytes(message.secret);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a Token message from the specified reader or buffer.
         * @function decode
         * @memberof join.Token
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {join.Token & join.Token.$Shape} Token
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Token.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.join.Token();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.name = value;
                        else
                            delete message.name;
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        if (!(message.servers && message.servers.length))
                            message.servers = [];
                        message.servers.push(reader.stringVerify());
                        continue;
                    }
                case 3: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.bytes()).length)
                            message.pin = value;
                        else
                            delete message.pin;
                        continue;
                    }
                case 4: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.bytes()).length)
                            message.secret = value;
                        else
                            delete message.secret;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Token;
    })();

    join.Offer = (function() {

        /**
         * Properties of an Offer.
         * @typedef {Object} join.Offer.$Properties
         * @property {string|null} [ca] Offer ca
         * @property {string|null} [rotation] Offer rotation
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of an Offer.
         * @memberof join
         * @interface IOffer
         * @augments join.Offer.$Properties
         * @deprecated Use join.Offer.$Properties instead.
         */

        /**
         * Shape of an Offer.
         * @typedef {join.Offer.$Properties} join.Offer.$Shape
         */

        /**
         * Constructs a new Offer.
         * @memberof join
         * @classdesc Represents an Offer.
         * @constructor
         * @param {join.Offer.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Offer = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Offer ca.
         * @member {string} ca
         * @memberof join.Offer
         * @instance
         */
        Offer.prototype.ca = "";

        /**
         * Offer rotation.
         * @member {string} rotation
         * @memberof join.Offer
         * @instance
         */
        Offer.prototype.rotation = "";

        /**
         * Encodes the specified Offer message. Does not implicitly {@link join.Offer.verify|verify} messages.
         * @function encode
         * @memberof join.Offer
         * @static
         * @param {join.Offer.$Properties} message Offer message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Offer.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.ca != null && $Object.hasOwnProperty.call(message, "ca") && message.ca !== "")
                writer.uint32(/* id 1, wireType 2 =*/10).string(message.ca);
            if (message.rotation != null && $Object.hasOwnProperty.call(message, "rotation") && message.rotation !== "")
                writer.uint32(/* id 2, wireType 2 =*/18).string(message.rotation);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes an Offer message from the specified reader or buffer.
         * @function decode
         * @memberof join.Offer
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {join.Offer & join.Offer.$Shape} Offer
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Offer.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.join.Offer();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.ca = value;
                        else
                            delete message.ca;
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.rotation = value;
                        else
                            delete message.rotation;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Offer;
    })();

    join.Request = (function() {

        /**
         * Properties of a Request.
         * @typedef {Object} join.Request.$Properties
         * @property {Uint8Array|null} [secret] Request secret
         * @property {Uint8Array|null} [publicKey] Request publicKey
         * @property {string|null} [name] Request name
         * @property {string|null} [hostname] Request hostname
         * @property {string|null} [move] Request move
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a Request.
         * @memberof join
         * @interface IRequest
         * @augments join.Request.$Properties
         * @deprecated Use join.Request.$Properties instead.
         */

        /**
         * Shape of a Request.
         * @typedef {join.Request.$Properties} join.Request.$Shape
         */

        /**
         * Constructs a new Request.
         * @memberof join
         * @classdesc Represents a Request.
         * @constructor
         * @param {join.Request.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Request = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Request secret.
         * @member {Uint8Array} secret
         * @memberof join.Request
         * @instance
         */
        Request.prototype.secret = $util.newBuffer([]);

        /**
         * Request publicKey.
         * @member {Uint8Array} publicKey
         * @memberof join.Request
         * @instance
         */
        Request.prototype.publicKey = $util.newBuffer([]);

        /**
         * Request name.
         * @member {string} name
         * @memberof join.Request
         * @instance
         */
        Request.prototype.name = "";

        /**
         * Request hostname.
         * @member {string} hostname
         * @memberof join.Request
         * @instance
         */
        Request.prototype.hostname = "";

        /**
         * Request move.
         * @member {string} move
         * @memberof join.Request
         * @instance
         */
        Request.prototype.move = "";

        /**
         * Encodes the specified Request message. Does not implicitly {@link join.Request.verify|verify} messages.
         * @function encode
         * @memberof join.Request
         * @static
         * @param {join.Request.$Properties} message Request message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Request.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.secret != null && $Object.hasOwnProperty.call(message, "secret") && message.secret.length)
                writer.uint32(/* id 1, wireType 2 =*/10).bytes(message.secret);
            if (message.publicKey != null && $Object.hasOwnProperty.call(message, "publicKey") && message.publicKey.length)
                writer.uint32(/* id 2, wireType 2 =*/18).bytes(message.publicKey);
            if (message.name != null && $Object.hasOwnProperty.call(message, "name") && message.name !== "")
                writer.uint32(/* id 3, wireType 2 =*/26).string(message.name);
            if (message.hostname != null && $Object.hasOwnProperty.call(message, "hostname") && message.hostname !== "")
                writer.uint32(/* id 4, wireType 2 =*/34).string(message.hostname);
            if (message.move != null && $Object.hasOwnProperty.call(message, "move") && message.move !== "")
                writer.uint32(/* id 5, wireType 2 =*/42).string(message.move);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a Request message from the specified reader or buffer.
         * @function decode
         * @memberof join.Request
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {join.Request & join.Request.$Shape} Request
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Request.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.join.Request();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.bytes()).length)
                            message.secret = value;
                        else
                            delete message.secret;
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.bytes()).length)
                            message.publicKey = value;
                        else
                            delete message.publicKey;
                        continue;
                    }
                case 3: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.name = value;
                        else
                            delete message.name;
                        continue;
                    }
                case 4: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.hostname = value;
                        else
                            delete message.hostname;
                        continue;
                    }
                case 5: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.move = value;
                        else
                            delete message.move;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Request;
    })();

    join.Result = (function() {

        /**
         * Properties of a Result.
         * @typedef {Object} join.Result.$Properties
         * @property {string|null} [certificate] Result certificate
         * @property {string|null} [refusal] Result refusal
         * @property {boolean|null} [temporary] Result temporary
         * @property {string|null} [pending] Result pending
         * @property {boolean|null} [nameAtFault] Result nameAtFault
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a Result.
         * @memberof join
         * @interface IResult
         * @augments join.Result.$Properties
         * @deprecated Use join.Result.$Properties instead.
         */

        /**
         * Shape of a Result.
         * @typedef {join.Result.$Properties} join.Result.$Shape
         */

        /**
         * Constructs a new Result.
         * @memberof join
         * @classdesc Represents a Result.
         * @constructor
         * @param {join.Result.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Result = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Result certificate.
         * @member {string} certificate
         * @memberof join.Result
         * @instance
         */
        Result.prototype.certificate = "";

        /**
         * Result refusal.
         * @member {string} refusal
         * @memberof join.Result
         * @instance
         */
        Result.prototype.refusal = "";

        /**
         * Result temporary.
         * @member {boolean} temporary
         * @memberof join.Result
         * @instance
         */
        Result.prototype.temporary = false;

        /**
         * Result pending.
         * @member {string} pending
         * @memberof join.Result
         * @instance
         */
        Result.prototype.pending = "";

        /**
         * Result nameAtFault.
         * @member {boolean} nameAtFault
         * @memberof join.Result
         * @instance
         */
        Result.prototype.nameAtFault = false;

        /**
         * Encodes the specified Result message. Does not implicitly {@link join.Result.verify|verify} messages.
         * @function encode
         * @memberof join.Result
         * @static
         * @param {join.Result.$Properties} message Result message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Result.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.certificate != null && $Object.hasOwnProperty.call(message, "certificate") && message.certificate !== "")
                writer.uint32(/* id 1, wireType 2 =*/10).string(message.certificate);
            if (message.refusal != null && $Object.hasOwnProperty.call(message, "refusal") && message.refusal !== "")
                writer.uint32(/* id 2, wireType 2 =*/18).string(message.refusal);
            if (message.temporary != null && $Object.hasOwnProperty.call(message, "temporary") && message.temporary !== false)
                writer.uint32(/* id 3, wireType 0 =*/24).bool(message.temporary);
            if (message.pending != null && $Object.hasOwnProperty.call(message, "pending") && message.pending !== "")
                writer.uint32(/* id 4, wireType 2 =*/34).string(message.pending);
            if (message.nameAtFault != null && $Object.hasOwnProperty.call(message, "nameAtFault") && message.nameAtFault !== false)
                writer.uint32(/* id 5, wireType 0 =*/40).bool(message.nameAtFault);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a Result message from the specified reader or buffer.
         * @function decode
         * @memberof join.Result
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {join.Result & join.Result.$Shape} Result
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Result.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.join.Result();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.certificate = value;
                        else
                            delete message.certificate;
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.refusal = value;
                        else
                            delete message.refusal;
                        continue;
                    }
                case 3: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.temporary = value;
                        else
                            delete message.temporary;
                        continue;
                    }
                case 4: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.pending = value;
                        else
                            delete message.pending;
                        continue;
                    }
                case 5: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.nameAtFault = value;
                        else
                            delete message.nameAtFault;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Result;
    })();

    return join;
})();

export const protocol1 = $root.protocol1 = (() => {

    /**
     * Namespace protocol1.
     * @exports protocol1
     * @namespace
     */
    const protocol1 = {};

    protocol1.Heartbeat = (function() {

        /**
         * Properties of a Heartbeat.
         * @typedef {Object} protocol1.Heartbeat.$Properties
         * @property {number} version Heartbeat version
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a Heartbeat.
         * @memberof protocol1
         * @interface IHeartbeat
         * @augments protocol1.Heartbeat.$Properties
         * @deprecated Use protocol1.Heartbeat.$Properties instead.
         */

        /**
         * Shape of a Heartbeat.
         * @typedef {protocol1.Heartbeat.$Properties} protocol1.Heartbeat.$Shape
         */

        /**
         * Constructs a new Heartbeat.
         * @memberof protocol1
         * @classdesc Represents a Heartbeat.
         * @constructor
         * @param {protocol1.Heartbeat.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Heartbeat = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Heartbeat version.
         * @member {number} version
         * @memberof protocol1.Heartbeat
         * @instance
         */
        Heartbeat.prototype.version = 0;

        /**
         * Encodes the specified Heartbeat message. Does not implicitly {@link protocol1.Heartbeat.verify|verify} messages.
         * @function encode
         * @memberof protocol1.Heartbeat
         * @static
         * @param {protocol1.Heartbeat.$Properties} message Heartbeat message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Heartbeat.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            writer.uint32(/* id 1, wireType 0 =*/8).uint32(message.version);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a Heartbeat message from the specified reader or buffer.
         * @function decode
         * @memberof protocol1.Heartbeat
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol1.Heartbeat & protocol1.Heartbeat.$Shape} Heartbeat
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Heartbeat.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol1.Heartbeat();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 0)
                            break;
                        message.version = reader.uint32();
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            if (!$Object.hasOwnProperty.call(message, "version"))
                throw $util.ProtocolError("missing required 'version'", { instance: message });
            return message;
        };

        return Heartbeat;
    })();

    protocol1.Event = (function() {

        /**
         * Properties of an Event.
         * @typedef {Object} protocol1.Event.$Properties
         * @property {number} version Event version
         * @property {string} verb Event verb
         * @property {string} noun Event noun
         * @property {string|null} [mimetype] Event mimetype
         * @property {Uint8Array|null} [data] Event data
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of an Event.
         * @memberof protocol1
         * @interface IEvent
         * @augments protocol1.Event.$Properties
         * @deprecated Use protocol1.Event.$Properties instead.
         */

        /**
         * Shape of an Event.
         * @typedef {protocol1.Event.$Properties} protocol1.Event.$Shape
         */

        /**
         * Constructs a new Event.
         * @memberof protocol1
         * @classdesc Represents an Event.
         * @constructor
         * @param {protocol1.Event.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Event = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Event version.
         * @member {number} version
         * @memberof protocol1.Event
         * @instance
         */
        Event.prototype.version = 0;

        /**
         * Event verb.
         * @member {string} verb
         * @memberof protocol1.Event
         * @instance
         */
        Event.prototype.verb = "";

        /**
         * Event noun.
         * @member {string} noun
         * @memberof protocol1.Event
         * @instance
         */
        Event.prototype.noun = "";

        /**
         * Event mimetype.
         * @member {string} mimetype
         * @memberof protocol1.Event
         * @instance
         */
        Event.prototype.mimetype = "";

        /**
         * Event data.
         * @member {Uint8Array} data
         * @memberof protocol1.Event
         * @instance
         */
        Event.prototype.data = $util.newBuffer([]);

        /**
         * Encodes the specified Event message. Does not implicitly {@link protocol1.Event.verify|verify} messages.
         * @function encode
         * @memberof protocol1.Event
         * @static
         * @param {protocol1.Event.$Properties} message Event message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Event.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            writer.uint32(/* id 1, wireType 0 =*/8).uint32(message.version);
            writer.uint32(/* id 2, wireType 2 =*/18).string(message.verb);
            writer.uint32(/* id 3, wireType 2 =*/26).string(message.noun);
            if (message.mimetype != null && $Object.hasOwnProperty.call(message, "mimetype"))
                writer.uint32(/* id 4, wireType 2 =*/34).string(message.mimetype);
            if (message.data != null && $Object.hasOwnProperty.call(message, "data"))
                writer.uint32(/* id 5, wireType 2 =*/42).bytes(message.data);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes an Event message from the specified reader or buffer.
         * @function decode
         * @memberof protocol1.Event
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol1.Event & protocol1.Event.$Shape} Event
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Event.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol1.Event();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 0)
                            break;
                        message.version = reader.uint32();
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        message.verb = reader.string();
                        continue;
                    }
                case 3: {
                        if (wireType !== 2)
                            break;
                        message.noun = reader.string();
                        continue;
                    }
                case 4: {
                        if (wireType !== 2)
                            break;
                        message.mimetype = reader.string();
                        continue;
                    }
                case 5: {
                        if (wireType !== 2)
                            break;
                        message.data = reader.bytes();
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            if (!$Object.hasOwnProperty.call(message, "version"))
                throw $util.ProtocolError("missing required 'version'", { instance: message });
            if (!$Object.hasOwnProperty.call(message, "verb"))
                throw $util.ProtocolError("missing required 'verb'", { instance: message });
            if (!$Object.hasOwnProperty.call(message, "noun"))
                throw $util.ProtocolError("missing required 'noun'", { instance: message });
            return message;
        };

        return Event;
    })();

    protocol1.EventReply = (function() {

        /**
         * Properties of an EventReply.
         * @typedef {Object} protocol1.EventReply.$Properties
         * @property {number} version EventReply version
         * @property {string|null} [mimetype] EventReply mimetype
         * @property {number} code EventReply code
         * @property {Uint8Array} data EventReply data
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of an EventReply.
         * @memberof protocol1
         * @interface IEventReply
         * @augments protocol1.EventReply.$Properties
         * @deprecated Use protocol1.EventReply.$Properties instead.
         */

        /**
         * Shape of an EventReply.
         * @typedef {protocol1.EventReply.$Properties} protocol1.EventReply.$Shape
         */

        /**
         * Constructs a new EventReply.
         * @memberof protocol1
         * @classdesc Represents an EventReply.
         * @constructor
         * @param {protocol1.EventReply.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const EventReply = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * EventReply version.
         * @member {number} version
         * @memberof protocol1.EventReply
         * @instance
         */
        EventReply.prototype.version = 0;

        /**
         * EventReply mimetype.
         * @member {string} mimetype
         * @memberof protocol1.EventReply
         * @instance
         */
        EventReply.prototype.mimetype = "";

        /**
         * EventReply code.
         * @member {number} code
         * @memberof protocol1.EventReply
         * @instance
         */
        EventReply.prototype.code = 0;

        /**
         * EventReply data.
         * @member {Uint8Array} data
         * @memberof protocol1.EventReply
         * @instance
         */
        EventReply.prototype.data = $util.newBuffer([]);

        /**
         * Encodes the specified EventReply message. Does not implicitly {@link protocol1.EventReply.verify|verify} messages.
         * @function encode
         * @memberof protocol1.EventReply
         * @static
         * @param {protocol1.EventReply.$Properties} message EventReply message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        EventReply.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            writer.uint32(/* id 1, wireType 0 =*/8).uint32(message.version);
            if (message.mimetype != null && $Object.hasOwnProperty.call(message, "mimetype"))
                writer.uint32(/* id 2, wireType 2 =*/18).string(message.mimetype);
            writer.uint32(/* id 3, wireType 0 =*/24).uint32(message.code);
            writer.uint32(/* id 4, wireType 2 =*/34).bytes(message.data);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes an EventReply message from the specified reader or buffer.
         * @function decode
         * @memberof protocol1.EventReply
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol1.EventReply & protocol1.EventReply.$Shape} EventReply
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        EventReply.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol1.EventReply();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 0)
                            break;
                        message.version = reader.uint32();
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        message.mimetype = reader.string();
                        continue;
                    }
                case 3: {
                        if (wireType !== 0)
                            break;
                        message.code = reader.uint32();
                        continue;
                    }
                case 4: {
                        if (wireType !== 2)
                            break;
                        message.data = reader.bytes();
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            if (!$Object.hasOwnProperty.call(message, "version"))
                throw $util.ProtocolError("missing required 'version'", { instance: message });
            if (!$Object.hasOwnProperty.call(message, "code"))
                throw $util.ProtocolError("missing required 'code'", { instance: message });
            if (!$Object.hasOwnProperty.call(message, "data"))
                throw $util.ProtocolError("missing required 'data'", { instance: message });
            return message;
        };

        return EventReply;
    })();

    return protocol1;
})();

export const protocol2 = $root.protocol2 = (() => {

    /**
     * Namespace protocol2.
     * @exports protocol2
     * @namespace
     */
    const protocol2 = {};

    protocol2.Hello = (function() {

        /**
         * Properties of a Hello.
         * @typedef {Object} protocol2.Hello.$Properties
         * @property {string|null} [version] Hello version
         * @property {boolean|null} [probe] Hello probe
         * @property {number|null} [level] Hello level
         * @property {string|null} [offers] Hello offers
         * @property {string|null} [installed] Hello installed
         * @property {number|null} [heartbeatMs] Hello heartbeatMs
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a Hello.
         * @memberof protocol2
         * @interface IHello
         * @augments protocol2.Hello.$Properties
         * @deprecated Use protocol2.Hello.$Properties instead.
         */

        /**
         * Shape of a Hello.
         * @typedef {protocol2.Hello.$Properties} protocol2.Hello.$Shape
         */

        /**
         * Constructs a new Hello.
         * @memberof protocol2
         * @classdesc Represents a Hello.
         * @constructor
         * @param {protocol2.Hello.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Hello = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Hello version.
         * @member {string} version
         * @memberof protocol2.Hello
         * @instance
         */
        Hello.prototype.version = "";

        /**
         * Hello probe.
         * @member {boolean} probe
         * @memberof protocol2.Hello
         * @instance
         */
        Hello.prototype.probe = false;

        /**
         * Hello level.
         * @member {number} level
         * @memberof protocol2.Hello
         * @instance
         */
        Hello.prototype.level = 0;

        /**
         * Hello offers.
         * @member {string} offers
         * @memberof protocol2.Hello
         * @instance
         */
        Hello.prototype.offers = "";

        /**
         * Hello installed.
         * @member {string} installed
         * @memberof protocol2.Hello
         * @instance
         */
        Hello.prototype.installed = "";

        /**
         * Hello heartbeatMs.
         * @member {number} heartbeatMs
         * @memberof protocol2.Hello
         * @instance
         */
        Hello.prototype.heartbeatMs = 0;

        /**
         * Encodes the specified Hello message. Does not implicitly {@link protocol2.Hello.verify|verify} messages.
         * @function encode
         * @memberof protocol2.Hello
         * @static
         * @param {protocol2.Hello.$Properties} message Hello message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Hello.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.version != null && $Object.hasOwnProperty.call(message, "version") && message.version !== "")
                writer.uint32(/* id 1, wireType 2 =*/10).string(message.version);
            if (message.probe != null && $Object.hasOwnProperty.call(message, "probe") && message.probe !== false)
                writer.uint32(/* id 2, wireType 0 =*/16).bool(message.probe);
            if (message.level != null && $Object.hasOwnProperty.call(message, "level") && message.level !== 0)
                writer.uint32(/* id 3, wireType 0 =*/24).uint32(message.level);
            if (message.offers != null && $Object.hasOwnProperty.call(message, "offers") && message.offers !== "")
                writer.uint32(/* id 4, wireType 2 =*/34).string(message.offers);
            if (message.installed != null && $Object.hasOwnProperty.call(message, "installed") && message.installed !== "")
                writer.uint32(/* id 5, wireType 2 =*/42).string(message.installed);
            if (message.heartbeatMs != null && $Object.hasOwnProperty.call(message, "heartbeatMs") && message.heartbeatMs !== 0)
                writer.uint32(/* id 6, wireType 0 =*/48).uint32(message.heartbeatMs);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a Hello message from the specified reader or buffer.
         * @function decode
         * @memberof protocol2.Hello
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol2.Hello & protocol2.Hello.$Shape} Hello
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Hello.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol2.Hello();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.version = value;
                        else
                            delete message.version;
                        continue;
                    }
                case 2: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.probe = value;
                        else
                            delete message.probe;
                        continue;
                    }
                case 3: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.uint32())
                            message.level = value;
                        else
                            delete message.level;
                        continue;
                    }
                case 4: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.offers = value;
                        else
                            delete message.offers;
                        continue;
                    }
                case 5: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.installed = value;
                        else
                            delete message.installed;
                        continue;
                    }
                case 6: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.uint32())
                            message.heartbeatMs = value;
                        else
                            delete message.heartbeatMs;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Hello;
    })();

    protocol2.Event = (function() {

        /**
         * Properties of an Event.
         * @typedef {Object} protocol2.Event.$Properties
         * @property {string|null} [id] Event id
         * @property {string|null} [verb] Event verb
         * @property {string|null} [path] Event path
         * @property {string|null} [query] Event query
         * @property {string|null} [contentType] Event contentType
         * @property {string|null} [headers] Event headers
         * @property {number|null} [timeoutMs] Event timeoutMs
         * @property {boolean|null} [firm] Event firm
         * @property {number|null} [length] Event length
         * @property {string|null} [target] Event target
         * @property {protocol2.Origin.$Properties|null} [origin] Event origin
         * @property {Array.<string>|null} [permitted] Event permitted
         * @property {number|null} [recordSeconds] Event recordSeconds
         * @property {boolean|null} [control] Event control
         * @property {Uint8Array|null} [body] Event body
         * @property {number|null} [hops] Event hops
         * @property {boolean|null} [ordered] Event ordered
         * @property {string|null} [calledAs] Event calledAs
         * @property {boolean|null} [site] Event site
         * @property {string|null} [upgrade] Event upgrade
         * @property {number|null} [batch] Event batch
         * @property {number|null} [maxFailures] Event maxFailures
         * @property {protocol2.Token.$Properties|null} [token] Event token
         * @property {boolean|null} [replayOnly] Event replayOnly
         * @property {string|null} [after] Event after
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of an Event.
         * @memberof protocol2
         * @interface IEvent
         * @augments protocol2.Event.$Properties
         * @deprecated Use protocol2.Event.$Properties instead.
         */

        /**
         * Shape of an Event.
         * @typedef {protocol2.Event.$Properties} protocol2.Event.$Shape
         */

        /**
         * Constructs a new Event.
         * @memberof protocol2
         * @classdesc Represents an Event.
         * @constructor
         * @param {protocol2.Event.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Event = function (properties) {
            this.permitted = [];
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Event id.
         * @member {string} id
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.id = "";

        /**
         * Event verb.
         * @member {string} verb
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.verb = "";

        /**
         * Event path.
         * @member {string} path
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.path = "";

        /**
         * Event query.
         * @member {string} query
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.query = "";

        /**
         * Event contentType.
         * @member {string} contentType
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.contentType = "";

        /**
         * Event headers.
         * @member {string} headers
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.headers = "";

        /**
         * Event timeoutMs.
         * @member {number} timeoutMs
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.timeoutMs = 0;

        /**
         * Event firm.
         * @member {boolean} firm
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.firm = false;

        /**
         * Event length.
         * @member {number|null|undefined} length
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.length = null;

        /**
         * Event target.
         * @member {string} target
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.target = "";

        /**
         * Event origin.
         * @member {protocol2.Origin.$Properties|null|undefined} origin
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.origin = null;

        /**
         * Event permitted.
         * @member {Array.<string>} permitted
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.permitted = $util.emptyArray;

        /**
         * Event recordSeconds.
         * @member {number} recordSeconds
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.recordSeconds = 0;

        /**
         * Event control.
         * @member {boolean} control
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.control = false;

        /**
         * Event body.
         * @member {Uint8Array} body
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.body = $util.newBuffer([]);

        /**
         * Event hops.
         * @member {number} hops
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.hops = 0;

        /**
         * Event ordered.
         * @member {boolean} ordered
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.ordered = false;

        /**
         * Event calledAs.
         * @member {string} calledAs
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.calledAs = "";

        /**
         * Event site.
         * @member {boolean} site
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.site = false;

        /**
         * Event upgrade.
         * @member {string} upgrade
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.upgrade = "";

        /**
         * Event batch.
         * @member {number|null|undefined} batch
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.batch = null;

        /**
         * Event maxFailures.
         * @member {number|null|undefined} maxFailures
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.maxFailures = null;

        /**
         * Event token.
         * @member {protocol2.Token.$Properties|null|undefined} token
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.token = null;

        /**
         * Event replayOnly.
         * @member {boolean} replayOnly
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.replayOnly = false;

        /**
         * Event after.
         * @member {string} after
         * @memberof protocol2.Event
         * @instance
         */
        Event.prototype.after = "";

        // OneOf field names bound to virtual getters and setters
        let $oneOfFields;

        // Virtual OneOf for proto3 optional field
        $Object.defineProperty(Event.prototype, "_length", {
            get: $util.oneOfGetter($oneOfFields = ["length"]),
            set: $util.oneOfSetter($oneOfFields)
        });

        // Virtual OneOf for proto3 optional field
        $Object.defineProperty(Event.prototype, "_batch", {
            get: $util.oneOfGetter($oneOfFields = ["batch"]),
            set: $util.oneOfSetter($oneOfFields)
        });

        // Virtual OneOf for proto3 optional field
        $Object.defineProperty(Event.prototype, "_maxFailures", {
            get: $util.oneOfGetter($oneOfFields = ["maxFailures"]),
            set: $util.oneOfSetter($oneOfFields)
        });

        /**
         * Encodes the specified Event message. Does not implicitly {@link protocol2.Event.verify|verify} messages.
         * @function encode
         * @memberof protocol2.Event
         * @static
         * @param {protocol2.Event.$Properties} message Event message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Event.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.id != null && $Object.hasOwnProperty.call(message, "id") && message.id !== "")
                writer.uint32(/* id 1, wireType 2 =*/10).string(message.id);
            if (message.verb != null && $Object.hasOwnProperty.call(message, "verb") && message.verb !== "")
                writer.uint32(/* id 2, wireType 2 =*/18).string(message.verb);
            if (message.path != null && $Object.hasOwnProperty.call(message, "path") && message.path !== "")
                writer.uint32(/* id 3, wireType 2 =*/26).string(message.path);
            if (message.query != null && $Object.hasOwnProperty.call(message, "query") && message.query !== "")
                writer.uint32(/* id 4, wireType 2 =*/34).string(message.query);
            if (message.contentType != null && $Object.hasOwnProperty.call(message, "contentType") && message.contentType !== "")
                writer.uint32(/* id 5, wireType 2 =*/42).string(message.contentType);
            if (message.headers != null && $Object.hasOwnProperty.call(message, "headers") && message.headers !== "")
                writer.uint32(/* id 6, wireType 2 =*/50).string(message.headers);
            if (message.timeoutMs != null && $Object.hasOwnProperty.call(message, "timeoutMs") && message.timeoutMs !== 0)
                writer.uint32(/* id 7, wireType 0 =*/56).uint32(message.timeoutMs);
            if (message.firm != null && $Object.hasOwnProperty.call(message, "firm") && message.firm !== false)
                writer.uint32(/* id 8, wireType 0 =*/64).bool(message.firm);
            if (message.length != null && $Object.hasOwnProperty.call(message, "length"))
                writer.uint32(/* id 9, wireType 0 =*/72).uint64(message.length);
            if (message.target != null && $Object.hasOwnProperty.call(message, "target") && message.target !== "")
                writer.uint32(/* id 10, wireType 2 =*/82).string(message.target);
            if (message.origin != null && $Object.hasOwnProperty.call(message, "origin"))
                $root.protocol2.Origin.encode(message.origin, writer.uint32(/* id 11, wireType 2 =*/90).fork(), _depth + 1).ldelim();
            if (message.permitted != null && message.permitted.length)
                for (let i = 0; i < message.permitted.length; ++i)
                    writer.uint32(/* id 12, wireType 2 =*/98).string(message.permitted[i]);
            if (message.recordSeconds != null && $Object.hasOwnProperty.call(message, "recordSeconds") && message.recordSeconds !== 0)
                writer.uint32(/* id 13, wireType 0 =*/104).uint32(message.recordSeconds);
            if (message.control != null && $Object.hasOwnProperty.call(message, "control") && message.control !== false)
                writer.uint32(/* id 14, wireType 0 =*/112).bool(message.control);
            if (message.body != null && $Object.hasOwnProperty.call(message, "body") && message.body.length)
                writer.uint32(/* id 15, wireType 2 =*/122).bytes(message.body);
            if (message.hops != null && $Object.hasOwnProperty.call(message, "hops") && message.hops !== 0)
                writer.uint32(/* id 16, wireType 0 =*/128).uint32(message.hops);
            if (message.ordered != null && $Object.hasOwnProperty.call(message, "ordered") && message.ordered !== false)
                writer.uint32(/* id 17, wireType 0 =*/136).bool(message.ordered);
            if (message.calledAs != null && $Object.hasOwnProperty.call(message, "calledAs") && message.calledAs !== "")
                writer.uint32(/* id 18, wireType 2 =*/146).string(message.calledAs);
            if (message.site != null && $Object.hasOwnProperty.call(message, "site") && message.site !== false)
                writer.uint32(/* id 19, wireType 0 =*/152).bool(message.site);
            if (message.upgrade != null && $Object.hasOwnProperty.call(message, "upgrade") && message.upgrade !== "")
                writer.uint32(/* id 20, wireType 2 =*/162).string(message.upgrade);
            if (message.batch != null && $Object.hasOwnProperty.call(message, "batch"))
                writer.uint32(/* id 21, wireType 0 =*/168).uint32(message.batch);
            if (message.maxFailures != null && $Object.hasOwnProperty.call(message, "maxFailures"))
                writer.uint32(/* id 22, wireType 0 =*/176).uint32(message.maxFailures);
            if (message.token != null && $Object.hasOwnProperty.call(message, "token"))
                $root.protocol2.Token.encode(message.token, writer.uint32(/* id 23, wireType 2 =*/186).fork(), _depth + 1).ldelim();
            if (message.replayOnly != null && $Object.hasOwnProperty.call(message, "replayOnly") && message.replayOnly !== false)
                writer.uint32(/* id 24, wireType 0 =*/192).bool(message.replayOnly);
            if (message.after != null && $Object.hasOwnProperty.call(message, "after") && message.after !== "")
                writer.uint32(/* id 25, wireType 2 =*/202).string(message.after);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes an Event message from the specified reader or buffer.
         * @function decode
         * @memberof protocol2.Event
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol2.Event & protocol2.Event.$Shape} Event
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Event.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol2.Event();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.id = value;
                        else
                            delete message.id;
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.verb = value;
                        else
                            delete message.verb;
                        continue;
                    }
                case 3: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.path = value;
                        else
                            delete message.path;
                        continue;
                    }
                case 4: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.query = value;
                        else
                            delete message.query;
                        continue;
                    }
                case 5: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.contentType = value;
                        else
                            delete message.contentType;
                        continue;
                    }
                case 6: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.headers = value;
                        else
                            delete message.headers;
                        continue;
                    }
                case 7: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.uint32())
                            message.timeoutMs = value;
                        else
                            delete message.timeoutMs;
                        continue;
                    }
                case 8: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.firm = value;
                        else
                            delete message.firm;
                        continue;
                    }
                case 9: {
                        if (wireType !== 0)
                            break;
                        message.length = reader.uint64();
                        message._length = "length";
                        continue;
                    }
                case 10: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.target = value;
                        else
                            delete message.target;
                        continue;
                    }
                case 11: {
                        if (wireType !== 2)
                            break;
                        message.origin = $root.protocol2.Origin.decode(reader, reader.size(), $undefined, _depth + 1, message.origin);
                        continue;
                    }
                case 12: {
                        if (wireType !== 2)
                            break;
                        if (!(message.permitted && message.permitted.length))
                            message.permitted = [];
                        message.permitted.push(reader.stringVerify());
                        continue;
                    }
                case 13: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.uint32())
                            message.recordSeconds = value;
                        else
                            delete message.recordSeconds;
                        continue;
                    }
                case 14: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.control = value;
                        else
                            delete message.control;
                        continue;
                    }
                case 15: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.bytes()).length)
                            message.body = value;
                        else
                            delete message.body;
                        continue;
                    }
                case 16: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.uint32())
                            message.hops = value;
                        else
                            delete message.hops;
                        continue;
                    }
                case 17: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.ordered = value;
                        else
                            delete message.ordered;
                        continue;
                    }
                case 18: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.calledAs = value;
                        else
                            delete message.calledAs;
                        continue;
                    }
                case 19: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.site = value;
                        else
                            delete message.site;
                        continue;
                    }
                case 20: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.upgrade = value;
                        else
                            delete message.upgrade;
                        continue;
                    }
                case 21: {
                        if (wireType !== 0)
                            break;
                        message.batch = reader.uint32();
                        message._batch = "batch";
                        continue;
                    }
                case 22: {
                        if (wireType !== 0)
                            break;
                        message.maxFailures = reader.uint32();
                        message._maxFailures = "maxFailures";
                        continue;
                    }
                case 23: {
                        if (wireType !== 2)
                            break;
                        message.token = $root.protocol2.Token.decode(reader, reader.size(), $undefined, _depth + 1, message.token);
                        continue;
                    }
                case 24: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.replayOnly = value;
                        else
                            delete message.replayOnly;
                        continue;
                    }
                case 25: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.after = value;
                        else
                            delete message.after;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Event;
    })();

    protocol2.Token = (function() {

        /**
         * Properties of a Token.
         * @typedef {Object} protocol2.Token.$Properties
         * @property {string|null} [name] Token name
         * @property {string|null} [id] Token id
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a Token.
         * @memberof protocol2
         * @interface IToken
         * @augments protocol2.Token.$Properties
         * @deprecated Use protocol2.Token.$Properties instead.
         */

        /**
         * Shape of a Token.
         * @typedef {protocol2.Token.$Properties} protocol2.Token.$Shape
         */

        /**
         * Constructs a new Token.
         * @memberof protocol2
         * @classdesc Represents a Token.
         * @constructor
         * @param {protocol2.Token.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Token = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Token name.
         * @member {string} name
         * @memberof protocol2.Token
         * @instance
         */
        Token.prototype.name = "";

        /**
         * Token id.
         * @member {string} id
         * @memberof protocol2.Token
         * @instance
         */
        Token.prototype.id = "";

        /**
         * Encodes the specified Token message. Does not implicitly {@link protocol2.Token.verify|verify} messages.
         * @function encode
         * @memberof protocol2.Token
         * @static
         * @param {protocol2.Token.$Properties} message Token message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Token.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.name != null && $Object.hasOwnProperty.call(message, "name") && message.name !== "")
                writer.uint32(/* id 1, wireType 2 =*/10).string(message.name);
            if (message.id != null && $Object.hasOwnProperty.call(message, "id") && message.id !== "")
                writer.uint32(/* id 2, wireType 2 =*/18).string(message.id);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a Token message from the specified reader or buffer.
         * @function decode
         * @memberof protocol2.Token
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol2.Token & protocol2.Token.$Shape} Token
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Token.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol2.Token();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.name = value;
                        else
                            delete message.name;
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.id = value;
                        else
                            delete message.id;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Token;
    })();

    protocol2.Origin = (function() {

        /**
         * Properties of an Origin.
         * @typedef {Object} protocol2.Origin.$Properties
         * @property {string|null} [name] Origin name
         * @property {string|null} [address] Origin address
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of an Origin.
         * @memberof protocol2
         * @interface IOrigin
         * @augments protocol2.Origin.$Properties
         * @deprecated Use protocol2.Origin.$Properties instead.
         */

        /**
         * Shape of an Origin.
         * @typedef {protocol2.Origin.$Properties} protocol2.Origin.$Shape
         */

        /**
         * Constructs a new Origin.
         * @memberof protocol2
         * @classdesc Represents an Origin.
         * @constructor
         * @param {protocol2.Origin.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Origin = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Origin name.
         * @member {string} name
         * @memberof protocol2.Origin
         * @instance
         */
        Origin.prototype.name = "";

        /**
         * Origin address.
         * @member {string} address
         * @memberof protocol2.Origin
         * @instance
         */
        Origin.prototype.address = "";

        /**
         * Encodes the specified Origin message. Does not implicitly {@link protocol2.Origin.verify|verify} messages.
         * @function encode
         * @memberof protocol2.Origin
         * @static
         * @param {protocol2.Origin.$Properties} message Origin message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Origin.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.name != null && $Object.hasOwnProperty.call(message, "name") && message.name !== "")
                writer.uint32(/* id 1, wireType 2 =*/10).string(message.name);
            if (message.address != null && $Object.hasOwnProperty.call(message, "address") && message.address !== "")
                writer.uint32(/* id 2, wireType 2 =*/18).string(message.address);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes an Origin message from the specified reader or buffer.
         * @function decode
         * @memberof protocol2.Origin
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol2.Origin & protocol2.Origin.$Shape} Origin
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Origin.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol2.Origin();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.name = value;
                        else
                            delete message.name;
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.address = value;
                        else
                            delete message.address;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Origin;
    })();

    protocol2.Reply = (function() {

        /**
         * Properties of a Reply.
         * @typedef {Object} protocol2.Reply.$Properties
         * @property {number|null} [status] Reply status
         * @property {number|null} [code] Reply code
         * @property {string|null} [contentType] Reply contentType
         * @property {string|null} [headers] Reply headers
         * @property {number|null} [length] Reply length
         * @property {boolean|null} [notSent] Reply notSent
         * @property {boolean|null} [recorded] Reply recorded
         * @property {string|null} [upgrade] Reply upgrade
         * @property {string|null} [client] Reply client
         * @property {Uint8Array|null} [body] Reply body
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a Reply.
         * @memberof protocol2
         * @interface IReply
         * @augments protocol2.Reply.$Properties
         * @deprecated Use protocol2.Reply.$Properties instead.
         */

        /**
         * Shape of a Reply.
         * @typedef {protocol2.Reply.$Properties} protocol2.Reply.$Shape
         */

        /**
         * Constructs a new Reply.
         * @memberof protocol2
         * @classdesc Represents a Reply.
         * @constructor
         * @param {protocol2.Reply.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Reply = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Reply status.
         * @member {number} status
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.status = 0;

        /**
         * Reply code.
         * @member {number} code
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.code = 0;

        /**
         * Reply contentType.
         * @member {string} contentType
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.contentType = "";

        /**
         * Reply headers.
         * @member {string} headers
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.headers = "";

        /**
         * Reply length.
         * @member {number|null|undefined} length
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.length = null;

        /**
         * Reply notSent.
         * @member {boolean} notSent
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.notSent = false;

        /**
         * Reply recorded.
         * @member {boolean} recorded
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.recorded = false;

        /**
         * Reply upgrade.
         * @member {string} upgrade
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.upgrade = "";

        /**
         * Reply client.
         * @member {string} client
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.client = "";

        /**
         * Reply body.
         * @member {Uint8Array} body
         * @memberof protocol2.Reply
         * @instance
         */
        Reply.prototype.body = $util.newBuffer([]);

        // OneOf field names bound to virtual getters and setters
        let $oneOfFields;

        // Virtual OneOf for proto3 optional field
        $Object.defineProperty(Reply.prototype, "_length", {
            get: $util.oneOfGetter($oneOfFields = ["length"]),
            set: $util.oneOfSetter($oneOfFields)
        });

        /**
         * Encodes the specified Reply message. Does not implicitly {@link protocol2.Reply.verify|verify} messages.
         * @function encode
         * @memberof protocol2.Reply
         * @static
         * @param {protocol2.Reply.$Properties} message Reply message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Reply.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.status != null && $Object.hasOwnProperty.call(message, "status") && message.status !== 0)
                writer.uint32(/* id 1, wireType 0 =*/8).uint32(message.status);
            if (message.code != null && $Object.hasOwnProperty.call(message, "code") && message.code !== 0)
                writer.uint32(/* id 2, wireType 0 =*/16).uint32(message.code);
            if (message.contentType != null && $Object.hasOwnProperty.call(message, "contentType") && message.contentType !== "")
                writer.uint32(/* id 3, wireType 2 =*/26).string(message.contentType);
            if (message.headers != null && $Object.hasOwnProperty.call(message, "headers") && message.headers !== "")
                writer.uint32(/* id 4, wireType 2 =*/34).string(message.headers);
            if (message.length != null && $Object.hasOwnProperty.call(message, "length"))
                writer.uint32(/* id 5, wireType 0 =*/40).uint64(message.length);
            if (message.notSent != null && $Object.hasOwnProperty.call(message, "notSent") && message.notSent !== false)
                writer.uint32(/* id 6, wireType 0 =*/48).bool(message.notSent);
            if (message.recorded != null && $Object.hasOwnProperty.call(message, "recorded") && message.recorded !== false)
                writer.uint32(/* id 7, wireType 0 =*/56).bool(message.recorded);
            if (message.upgrade != null && $Object.hasOwnProperty.call(message, "upgrade") && message.upgrade !== "")
                writer.uint32(/* id 8, wireType 2 =*/66).string(message.upgrade);
            if (message.client != null && $Object.hasOwnProperty.call(message, "client") && message.client !== "")
                writer.uint32(/* id 9, wireType 2 =*/74).string(message.client);
            if (message.body != null && $Object.hasOwnProperty.call(message, "body") && message.body.length)
                writer.uint32(/* id 15, wireType 2 =*/122).bytes(message.body);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a Reply message from the specified reader or buffer.
         * @function decode
         * @memberof protocol2.Reply
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol2.Reply & protocol2.Reply.$Shape} Reply
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Reply.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol2.Reply();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.uint32())
                            message.status = value;
                        else
                            delete message.status;
                        continue;
                    }
                case 2: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.uint32())
                            message.code = value;
                        else
                            delete message.code;
                        continue;
                    }
                case 3: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.contentType = value;
                        else
                            delete message.contentType;
                        continue;
                    }
                case 4: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.headers = value;
                        else
                            delete message.headers;
                        continue;
                    }
                case 5: {
                        if (wireType !== 0)
                            break;
                        message.length = reader.uint64();
                        message._length = "length";
                        continue;
                    }
                case 6: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.notSent = value;
                        else
                            delete message.notSent;
                        continue;
                    }
                case 7: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.bool())
                            message.recorded = value;
                        else
                            delete message.recorded;
                        continue;
                    }
                case 8: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.upgrade = value;
                        else
                            delete message.upgrade;
                        continue;
                    }
                case 9: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.client = value;
                        else
                            delete message.client;
                        continue;
                    }
                case 15: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.bytes()).length)
                            message.body = value;
                        else
                            delete message.body;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Reply;
    })();

    protocol2.Credit = (function() {

        /**
         * Properties of a Credit.
         * @typedef {Object} protocol2.Credit.$Properties
         * @property {number|null} [bytes] Credit bytes
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a Credit.
         * @memberof protocol2
         * @interface ICredit
         * @augments protocol2.Credit.$Properties
         * @deprecated Use protocol2.Credit.$Properties instead.
         */

        /**
         * Shape of a Credit.
         * @typedef {protocol2.Credit.$Properties} protocol2.Credit.$Shape
         */

        /**
         * Constructs a new Credit.
         * @memberof protocol2
         * @classdesc Represents a Credit.
         * @constructor
         * @param {protocol2.Credit.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Credit = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Credit bytes.
         * @member {number} bytes
         * @memberof protocol2.Credit
         * @instance
         */
        Credit.prototype.bytes = 0;

        /**
         * Encodes the specified Credit message. Does not implicitly {@link protocol2.Credit.verify|verify} messages.
         * @function encode
         * @memberof protocol2.Credit
         * @static
         * @param {protocol2.Credit.$Properties} message Credit message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Credit.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.bytes != null && $Object.hasOwnProperty.call(message, "bytes") && message.bytes !== 0)
                writer.uint32(/* id 1, wireType 0 =*/8).uint32(message.bytes);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a Credit message from the specified reader or buffer.
         * @function decode
         * @memberof protocol2.Credit
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol2.Credit & protocol2.Credit.$Shape} Credit
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Credit.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol2.Credit();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.uint32())
                            message.bytes = value;
                        else
                            delete message.bytes;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Credit;
    })();

    protocol2.Cancel = (function() {

        /**
         * Properties of a Cancel.
         * @typedef {Object} protocol2.Cancel.$Properties
         * @property {string|null} [reason] Cancel reason
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a Cancel.
         * @memberof protocol2
         * @interface ICancel
         * @augments protocol2.Cancel.$Properties
         * @deprecated Use protocol2.Cancel.$Properties instead.
         */

        /**
         * Shape of a Cancel.
         * @typedef {protocol2.Cancel.$Properties} protocol2.Cancel.$Shape
         */

        /**
         * Constructs a new Cancel.
         * @memberof protocol2
         * @classdesc Represents a Cancel.
         * @constructor
         * @param {protocol2.Cancel.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Cancel = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Cancel reason.
         * @member {string} reason
         * @memberof protocol2.Cancel
         * @instance
         */
        Cancel.prototype.reason = "";

        /**
         * Encodes the specified Cancel message. Does not implicitly {@link protocol2.Cancel.verify|verify} messages.
         * @function encode
         * @memberof protocol2.Cancel
         * @static
         * @param {protocol2.Cancel.$Properties} message Cancel message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Cancel.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.reason != null && $Object.hasOwnProperty.call(message, "reason") && message.reason !== "")
                writer.uint32(/* id 1, wireType 2 =*/10).string(message.reason);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a Cancel message from the specified reader or buffer.
         * @function decode
         * @memberof protocol2.Cancel
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol2.Cancel & protocol2.Cancel.$Shape} Cancel
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Cancel.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol2.Cancel();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.reason = value;
                        else
                            delete message.reason;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Cancel;
    })();

    protocol2.Extend = (function() {

        /**
         * Properties of an Extend.
         * @typedef {Object} protocol2.Extend.$Properties
         * @property {number|null} [timeoutMs] Extend timeoutMs
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of an Extend.
         * @memberof protocol2
         * @interface IExtend
         * @augments protocol2.Extend.$Properties
         * @deprecated Use protocol2.Extend.$Properties instead.
         */

        /**
         * Shape of an Extend.
         * @typedef {protocol2.Extend.$Properties} protocol2.Extend.$Shape
         */

        /**
         * Constructs a new Extend.
         * @memberof protocol2
         * @classdesc Represents an Extend.
         * @constructor
         * @param {protocol2.Extend.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const Extend = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * Extend timeoutMs.
         * @member {number} timeoutMs
         * @memberof protocol2.Extend
         * @instance
         */
        Extend.prototype.timeoutMs = 0;

        /**
         * Encodes the specified Extend message. Does not implicitly {@link protocol2.Extend.verify|verify} messages.
         * @function encode
         * @memberof protocol2.Extend
         * @static
         * @param {protocol2.Extend.$Properties} message Extend message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        Extend.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.timeoutMs != null && $Object.hasOwnProperty.call(message, "timeoutMs") && message.timeoutMs !== 0)
                writer.uint32(/* id 1, wireType 0 =*/8).uint32(message.timeoutMs);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes an Extend message from the specified reader or buffer.
         * @function decode
         * @memberof protocol2.Extend
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol2.Extend & protocol2.Extend.$Shape} Extend
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        Extend.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol2.Extend();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 0)
                            break;
                        if (value = reader.uint32())
                            message.timeoutMs = value;
                        else
                            delete message.timeoutMs;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return Extend;
    })();

    protocol2.GoAway = (function() {

        /**
         * Properties of a GoAway.
         * @typedef {Object} protocol2.GoAway.$Properties
         * @property {string|null} [code] GoAway code
         * @property {string|null} [reason] GoAway reason
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */

        /**
         * Properties of a GoAway.
         * @memberof protocol2
         * @interface IGoAway
         * @augments protocol2.GoAway.$Properties
         * @deprecated Use protocol2.GoAway.$Properties instead.
         */

        /**
         * Shape of a GoAway.
         * @typedef {protocol2.GoAway.$Properties} protocol2.GoAway.$Shape
         */

        /**
         * Constructs a new GoAway.
         * @memberof protocol2
         * @classdesc Represents a GoAway.
         * @constructor
         * @param {protocol2.GoAway.$Properties=} [properties] Properties to set
         * @property {Array.<Uint8Array>} [$unknowns] Unknown fields preserved while decoding when enabled
         */
        const GoAway = function (properties) {
            if (properties)
                for (let keys = $Object.keys(properties), i = 0; i < keys.length; ++i)
                    if (properties[keys[i]] != null && keys[i] !== "__proto__")
                        this[keys[i]] = properties[keys[i]];
        };

        /**
         * GoAway code.
         * @member {string} code
         * @memberof protocol2.GoAway
         * @instance
         */
        GoAway.prototype.code = "";

        /**
         * GoAway reason.
         * @member {string} reason
         * @memberof protocol2.GoAway
         * @instance
         */
        GoAway.prototype.reason = "";

        /**
         * Encodes the specified GoAway message. Does not implicitly {@link protocol2.GoAway.verify|verify} messages.
         * @function encode
         * @memberof protocol2.GoAway
         * @static
         * @param {protocol2.GoAway.$Properties} message GoAway message or plain object to encode
         * @param {$protobuf.Writer} [writer] Writer to encode to
         * @returns {$protobuf.Writer} Writer
         */
        GoAway.encode = function (message, writer, _depth) {
            if (!writer)
                writer = $Writer.create();
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $util.recursionLimit)
                throw $Error("max depth exceeded");
            if (message.code != null && $Object.hasOwnProperty.call(message, "code") && message.code !== "")
                writer.uint32(/* id 1, wireType 2 =*/10).string(message.code);
            if (message.reason != null && $Object.hasOwnProperty.call(message, "reason") && message.reason !== "")
                writer.uint32(/* id 2, wireType 2 =*/18).string(message.reason);
            if (message.$unknowns != null && $Object.hasOwnProperty.call(message, "$unknowns"))
                for (let i = 0; i < message.$unknowns.length; ++i)
                    writer.raw(message.$unknowns[i]);
            return writer;
        };

        /**
         * Decodes a GoAway message from the specified reader or buffer.
         * @function decode
         * @memberof protocol2.GoAway
         * @static
         * @param {$protobuf.Reader|Uint8Array} reader Reader or buffer to decode from
         * @param {number} [length] Message length if known beforehand
         * @returns {protocol2.GoAway & protocol2.GoAway.$Shape} GoAway
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        GoAway.decode = function (reader, length, _end, _depth, _target) {
            if (!(reader instanceof $Reader))
                reader = $Reader.create(reader);
            if (_depth === $undefined)
                _depth = 0;
            if (_depth > $Reader.recursionLimit)
                throw $Error("max depth exceeded");
            let end, message, value;
            if (length === $undefined)
                end = reader.len;
            else {
                end = reader.pos + length;
                if (end > reader.len)
                    throw $RangeError("index out of range");
                length = reader.len;
                reader.len = end;
            }
            message = _target || new $root.protocol2.GoAway();
            while (reader.pos < end) {
                let start = reader.pos;
                let tag = reader.tag();
                if (tag === _end) {
                    _end = $undefined;
                    break;
                }
                let wireType = tag & 7;
                switch (tag >>>= 3) {
                case 1: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.code = value;
                        else
                            delete message.code;
                        continue;
                    }
                case 2: {
                        if (wireType !== 2)
                            break;
                        if ((value = reader.stringVerify()).length)
                            message.reason = value;
                        else
                            delete message.reason;
                        continue;
                    }
                }
                reader.skipType(wireType, _depth, tag);
                if (!reader.discardUnknown) {
                    $util.makeProp(message, "$unknowns", false);
                    (message.$unknowns || (message.$unknowns = [])).push(reader.raw(start, reader.pos));
                }
            }
            if (length !== $undefined) {
                if (reader.pos !== end)
                    throw $RangeError("index out of range");
                reader.len = length;
            }
            if (_end !== $undefined)
                throw $Error("missing end group");
            return message;
        };

        return GoAway;
    })();

    return protocol2;
})();

export {
  $root as default
};
